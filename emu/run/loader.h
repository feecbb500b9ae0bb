#pragma once

#include <map>

#include "emu/run/guest_memory.h"
#include "emu/run/libraries.h"

namespace unspool {

class ServiceCall;

/// An import that unspool provides. Gives RAX, or nothing if the guest has been resumed elsewhere or the run
/// has ended.
using Service = std::optional<uint64_t> (*)(ServiceCall& call);

/// Where a TEB holds the top of the stack, and its bottom.
inline constexpr uint64_t kTebStackBase = 0x8;
inline constexpr uint64_t kTebStackLimit = 0x10;
inline constexpr uint64_t kTebTlsBlocks = 0x58;

/// A module in guest memory.
struct LoadedImage {
  /// Its sections are the guest's bytes, so they show what the guest writes.
  std::shared_ptr<const Module> module;
  const Linkage* linkage = nullptr;
  /// Null for the program itself.
  const Library* library = nullptr;
  uint64_t table_address = 0;
  /// The images that its imports come from, by their place in the program's list.
  std::vector<size_t> uses;

  uint64_t base() const { return module->image_base; }
  /// Whether it is an object whose only thread-local variable is the epoch of Microsoft's local statics.
  bool needs_only_epoch() const;
  bool contains(uint64_t address) const;
};

/// What is behind an address at which nothing is mapped, and to which an import leads.
struct Stub {
  std::string name;
  /// Empty if that is not known.
  std::string dll;
  Service service = nullptr;
  /// For an object, which can only reach what is near: where a DLL has the function.
  uint64_t target = 0;
  /// A DLL imports it, and not the program.
  bool is_for_library = false;

  bool is_missing() const { return service == nullptr && target == 0; }
};

/// A module and its DLLs in guest memory, with their imports bound and a TEB. No initialiser has run.
class LoadedProgram {
 public:
  /// Stubs lie apart, so that reading a little way into an imported variable still names it.
  static constexpr uint64_t kStubSpacing = 0x100;

  /// The module keeps its own base. The libraries must outlive the result.
  static Result<LoadedProgram> load(const Module& module, std::span<const Library> libraries,
                                    GuestMemory& memory);

  /// The program, and then its DLLs.
  std::vector<LoadedImage> images;
  std::map<uint64_t, Stub> stubs;
  uint64_t teb = 0;
  /// Where the system's variables are.
  uint64_t system_data = 0;
  /// The first free address after the program, which a 32-bit distance still reaches.
  uint64_t end = 0;

  const LoadedImage& main() const { return images.front(); }
  const LoadedImage* image_at(uint64_t address) const;
  const LoadedImage* library_named(std::string_view name) const;

  /// The address of a DLL's function or variable, through any forwards. Zero if there is none.
  uint64_t find(std::string_view dll, std::string_view name) { return find(dll, name, 0); }
  uint64_t find_export(const LoadedImage& image, std::string_view name, unsigned hops = 0);
  /// The other imports that nothing provides, by DLL. What only DLLs lack counts if `met` is among that.
  std::string describe_missing(const Stub& met) const;

 private:
  uint64_t find(std::string_view dll, std::string_view name, unsigned hops);
  uint64_t add_stub(Stub stub);
  void bind(LoadedImage& image, GuestMemory& memory);
  void make_teb(GuestMemory& memory);

  std::unique_ptr<const Linkage> own_linkage_;
  std::map<std::string, uint64_t, std::less<>> services_;
  uint64_t next_stub_ = 0;
};

}  // namespace unspool
