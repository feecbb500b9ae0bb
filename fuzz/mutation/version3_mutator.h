#pragma once

#include "decode/tables/unwind_info.h"
#include "fuzz/generator/choices.h"

namespace unspool {

/// Changes one thing in a version 3 record: its header, a step or a descriptor.
void mutate_version_3(UnwindRecord& record, Choices& choices);

/// The prolog of one, with some of the other's steps and epilogs.
v3::Body cross_bodies(const v3::Body& left, const v3::Body& right, Choices& choices);

}  // namespace unspool
