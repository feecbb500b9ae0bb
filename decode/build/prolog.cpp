#include "decode/build/prolog.h"

#include <fmt/format.h>

namespace unspool {
namespace {

Result<void> require_nonvolatile(std::string_view name, Gpr reg) {
  if (reg >= kRegisterCount) {
    return fail(fmt::format("{} needs version 3 for {}", name, gpr_name(reg)));
  }
  if (!is_nonvolatile(reg)) {
    return fail(fmt::format("{} needs a nonvolatile register, not {}", name, gpr_name(reg)));
  }
  return {};
}

Result<void> require_multiple(std::string_view name, uint64_t value, uint64_t unit) {
  if (value % unit != 0 || value > UINT32_MAX) {
    return fail(fmt::format("{} needs a multiple of {} below 4 GiB, not {:#x}", name, unit, value));
  }
  return {};
}

}  // namespace

Prolog::Prolog(const UnwindHeader& parent) {
  record_.flags = kFlagChained;
  record_.frame_register = parent.frame_register;
  record_.frame_offset = parent.frame_offset;
}

bool Prolog::has(Operation::Kind kind) const {
  return std::ranges::count(record_.operations, kind, &Operation::kind) > 0;
}

Result<void> Prolog::require_open(std::string_view name, uint64_t at) const {
  if (has_ended_) {
    return fail(fmt::format("{} comes after .endprolog", name));
  }
  if (at > UINT8_MAX) {
    return fail(fmt::format("{} is {} bytes into the function, and a prolog has at most 255", name, at));
  }
  return {};
}

Result<void> Prolog::add(std::string_view name, uint64_t at, Operation operation) {
  if (const Result<void> open = require_open(name, at); !open) {
    return open;
  }
  if (record_.is_chained() && operation.kind != Operation::kSave && operation.kind != Operation::kSaveXmm) {
    return fail(fmt::format("{} is in a chained fragment, which may only save registers", name));
  }
  if (record_.slot_count() + operation.slots > UINT8_MAX) {
    return fail(fmt::format("{} does not fit in the record's 255 slots", name));
  }
  operation.code_offset = static_cast<uint8_t>(at);
  record_.operations.insert(record_.operations.begin(), operation);
  return {};
}

Result<void> Prolog::pushreg(uint64_t at, Gpr reg) {
  if (const Result<void> valid = require_nonvolatile(".pushreg", reg); !valid) {
    return is_nonvolatile(reg) ? valid
                               : fail(valid.error().message + ": describe that push with .allocstack 8");
  }
  return add(".pushreg", at, push_operation(0, reg));
}

Result<void> Prolog::setframe(uint64_t at, Gpr reg, uint64_t offset) {
  if (offset % 16 != 0 || offset > 240) {
    return fail(fmt::format(".setframe needs a multiple of 16 up to 240, not {:#x}", offset));
  }
  if (has(Operation::kSetFrame)) {
    return fail(".setframe is used twice");
  }
  return require_nonvolatile(".setframe", reg)
      .and_then([&] { return add(".setframe", at, set_frame_operation(0)); })
      .map([&] {
        record_.frame_register = reg;
        record_.frame_offset = static_cast<uint8_t>(offset);
      });
}

Result<void> Prolog::allocstack(uint64_t at, uint64_t size) {
  if (size == 0) {
    return fail(".allocstack needs a size above zero");
  }
  return require_multiple(".allocstack", size, 8).and_then([&] {
    return add(".allocstack", at, allocate_operation(0, static_cast<uint32_t>(size)));
  });
}

Result<void> Prolog::savereg(uint64_t at, Gpr reg, uint64_t offset) {
  return require_nonvolatile(".savereg", reg)
      .and_then([&] { return require_multiple(".savereg", offset, 8); })
      .and_then([&] { return add(".savereg", at, save_operation(0, reg, static_cast<uint32_t>(offset))); });
}

Result<void> Prolog::savexmm128(uint64_t at, unsigned xmm, uint64_t offset) {
  if (xmm < kFirstNonvolatileXmm || xmm >= kRegisterCount) {
    return fail(fmt::format(".savexmm128 needs one of xmm6 to xmm15, not xmm{}", xmm));
  }
  return require_multiple(".savexmm128", offset, 16).and_then([&] {
    return add(".savexmm128", at,
               save_xmm_operation(0, static_cast<uint8_t>(xmm), static_cast<uint32_t>(offset)));
  });
}

Result<void> Prolog::pushframe(uint64_t at, bool error_code) {
  if (!record_.operations.empty()) {
    return fail(".pushframe must be the first pseudo-operation");
  }
  return add(".pushframe", at, machine_frame_operation(0, error_code));
}

Result<void> Prolog::endprolog(uint64_t at) {
  return require_open(".endprolog", at).map([&] {
    record_.prolog_size = static_cast<uint8_t>(at);
    has_ended_ = true;
  });
}

}  // namespace unspool
