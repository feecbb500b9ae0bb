// What a loader reads of an image, and checking has no use for.
#pragma once

#include <map>

#include "decode/image/module.h"

namespace unspool {

struct Linkage {
  struct Need {
    Rva slot = 0;
    /// In lower case. Empty in an object.
    std::string dll;
    /// Such as "#12" for an ordinal.
    std::string name;
  };
  struct Export {
    Rva rva = 0;
    /// Such as "ucrtbase.longjmp", if it lives in another DLL.
    std::string_view forward;
  };

  /// Empty unless the module is an image.
  Bytes headers;
  bool is_dll = false;
  Rva entry_point = 0;
  Rva tls_directory = 0;
  std::vector<Need> needs;
  /// By name, and by "#ordinal".
  std::map<std::string, Export, std::less<>> exports;
};

/// A damaged directory is read as far as it goes.
Linkage read_linkage(const Module& module);

/// The DLL and the name that a forwarded export stands for.
Linkage::Need forwarded_to(std::string_view forward);

}  // namespace unspool
