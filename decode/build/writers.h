// Gives a file other unwind tables, and leaves its code as it is.
#pragma once

#include "decode/build/table_edit.h"
#include "decode/image/archive.h"

namespace unspool {

using FileBytes = std::vector<uint8_t>;

/// The edit is in the addresses that `read_coff_object` gives. Sections and symbols keep their numbers. New
/// rows and records go to the sections that hold those of the same code, or else to new ones in its COMDAT
/// group.
Result<FileBytes> write_object(Bytes file, const TableEdit& edit);

/// Whether a PE image has an Authenticode signature, which no change survives.
bool is_signed_image(Bytes file);

/// Adds a section with the whole table and the new records, and sets the checksum. A signature is dropped.
/// The image is the module's `file`.
Result<FileBytes> write_image(const Module& module, const TableEdit& edit);

/// The checksum that belongs in a PE image's header.
uint32_t image_checksum(Bytes file);

/// `members` are those that `read_archive` gave, with other data for some. Each must still define the same
/// symbols, since the indexes only learn where it has moved to.
Result<FileBytes> write_archive(Bytes file, std::span<const ArchiveMember> members);

}  // namespace unspool
