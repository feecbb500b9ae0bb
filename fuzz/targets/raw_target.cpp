// Arbitrary records, code and stack bytes, straight into the parser, the lint and the unwinder.
#include <utility>

#include "decode/tables/handler_data.h"
#include "decode/tables/lint.h"
#include "decode/unwind/stack_walk.h"
#include "fuzz/targets/targets.h"

namespace unspool {
namespace {

constexpr uint64_t kRawBase = 0x180000000;
constexpr Rva kRawCode = 0x1000;
constexpr Rva kRawData = 0x2000;

/// The input is this header, the code, the data and then the stack.
struct RawHeader {
  uint8_t code_size;
  uint8_t data_size;
  /// RIP, and where the first entry ends and the second starts, as offsets into the code.
  uint8_t rip;
  uint8_t split;
  /// The second entry's record, as an offset into the data. The first's is at the start.
  uint8_t second_info;
  /// Modulo 3, how the table is registered: as an image's, as rows or through a callback.
  uint8_t registration;
};

struct RawInput {
  RawHeader header;
  Module module;
  Bytes stack;

  explicit RawInput(Bytes input) : header(field<RawHeader>(input, 0)) {
    const Bytes code = head(tail(input, sizeof(RawHeader)), header.code_size);
    const Bytes data = head(tail(input, sizeof(RawHeader) + code.size()), header.data_size);
    stack = tail(input, sizeof(RawHeader) + code.size() + data.size());
    const Rva end = kRawCode + static_cast<Rva>(code.size());
    module.image_base = kRawBase;
    module.sections = {{"code", {kRawCode, end}, code, true, false},
                       {"data", {kRawData, kRawData + static_cast<Rva>(data.size())}, data}};
    module.table = {{kRawCode, kRawCode + header.split, kRawData},
                    {kRawCode + header.split, end, kRawData + header.second_info}};
  }
};

class RawStack final : public Memory {
 public:
  explicit RawStack(Bytes bytes) : bytes_(bytes) {}
  bool read(uint64_t address, uint64_t& value) const override {
    const std::optional<uint64_t> found = load<uint64_t>(bytes_, address - kStackTop);
    value = found.value_or(0);
    return found.has_value();
  }

 private:
  Bytes bytes_;
};

Result<void> check_round_trip(const Module& module, const UnwindInfo& info) {
  const UnwindRecord record = to_record(info);
  std::vector<uint8_t> bytes = encode(record);
  // Version 3 may be laid out in many ways, and the encoder's need not be the one that fits.
  if (info.version == 3) {
    const UnwindResult<UnwindInfo> parsed = parse_unwind_info(bytes, info.rva);
    return bytes.empty() || (parsed && to_record(*parsed) == record)
               ? Result<void>()
               : fail("a version 3 record does not survive encoding and parsing");
  }
  const UnwindResult<UnwindInfo> again = parse_unwind_info(bytes, info.rva);
  if (!again || to_record(*again) != record || bytes.size() != info.size()) {
    return fail("a record does not survive encoding and parsing");
  }
  if (!std::ranges::equal(head(module.bytes_at(info.rva), 4 + info.codes.size()),
                          head(bytes, 4 + info.codes.size()))) {
    return fail("a record is encoded to other bytes than it was parsed from");
  }
  return {};
}

/// Each register is either left alone, or holds what lies where the unwinder says that it read it.
Result<void> check_frame(const Context& context, const Frame& frame, const Memory& stack) {
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    const uint64_t gpr_at = frame.found_at.gpr[reg];
    const uint64_t xmm_at = frame.found_at.xmm[reg];
    if ((reg != kRsp && frame.caller.gpr[reg] != (gpr_at != 0 ? stack.value_at(gpr_at) : context.gpr[reg])) ||
        frame.caller.xmm[reg].low != (xmm_at != 0 ? stack.value_at(xmm_at) : context.xmm[reg].low)) {
      return fail("a register is not what its location holds");
    }
  }
  for (size_t index = 0; index < frame.apx.size(); ++index) {
    if (frame.found_at.apx[index] != 0 && frame.apx[index] != stack.value_at(frame.found_at.apx[index])) {
      return fail("one of APX's registers is not what its location holds");
    }
  }
  if (frame.caller.rip != stack.value_at(frame.found_at.rip) ||
      (frame.handler && frame.region == Region::kEpilog)) {
    return fail("the return address is not what its location holds, or an epilog has a handler");
  }
  return {};
}

Result<void> check_reading(const Module& module, const HandlerData& data) {
  const auto is_code = [&](Rva rva) { return module.is_code(rva); };
  if (!std::ranges::all_of(data.funclets, is_code) || !std::ranges::all_of(data.catch_funclets, is_code) ||
      !std::ranges::all_of(data.continuations, is_code)) {
    return fail("handler data names a funclet or a continuation that is not code");
  }
  const auto is_in_module = [&](Bytes source) {
    return source.empty() || std::ranges::any_of(module.sections, [&](const Section& section) {
             return source.data() >= section.data.data() &&
                    source.data() + source.size() <= section.data.data() + section.data.size();
           });
  };
  return std::ranges::all_of(data.sources, is_in_module)
             ? Result<void>()
             : fail("handler data is read from outside the module");
}

/// A handler's name makes a reader go on where recognition would give up, so each is given the bytes too.
Result<void> check_handler_readers(const Module& module, const Link& primary) {
  using enum HandlerData::Format;
  Result<void> status = check_reading(module, read_handler_data(module, primary));
  for (const HandlerData::Format format : {kUnknown, kScopeTable, kCxx3, kCxx4, kLsda, kPascal}) {
    if (status && primary.info.has_handler()) {
      status = check_reading(module, read_handler_data(module, primary, {format, true}));
    }
  }
  return status;
}

Result<void> check_rows(const Module& module) {
  for (size_t row = 0; row < module.table.size(); ++row) {
    const bool is_fatal = std::ranges::any_of(lint_entry(module, row), &Lint::is_fatal);
    const UnwindResult<Link> primary = primary_link(module, module.table[row]);
    if (!primary && !is_fatal) {
      return fail("the lint passes an entry that cannot be parsed");
    }
    if (!primary) {
      continue;
    }
    if (const Result<void> read = check_handler_readers(module, *primary); !read) {
      return read;
    }
    if (const Result<void> same = check_round_trip(module, first_link(module, module.table[row])->info);
        !same) {
      return same;
    }
  }
  return {};
}

/// Registers the input's table in the way that its header selects, with the key zero.
FunctionTables register_table(const std::shared_ptr<const RawInput>& input) {
  const Module& module = input->module;
  FunctionTables tables;
  if (input->header.registration % 3 == 0) {
    tables.add_image({input, &module}, 0);
  } else if (input->header.registration % 3 == 1) {
    Module reversed = module;
    std::ranges::reverse(reversed.table);
    tables.add_table(std::move(reversed), 0);
  } else {
    tables.add_callback(0, module, kRawData, [input](uint64_t pc) {
      const RuntimeFunction* row = input->module.find_entry(static_cast<Rva>(pc - kRawBase));
      return row != nullptr ? std::optional(FunctionTables::Row{*row, 0}) : std::nullopt;
    });
  }
  return tables;
}

/// However it was registered, a sound table gives the same row. Only a JIT's can be deleted.
Result<void> check_registration(const RawInput& input, FunctionTables& tables, uint64_t pc) {
  const std::optional<FoundFunction> found = tables.find(pc);
  const RuntimeFunction* row = input.module.find_entry(static_cast<Rva>(pc - kRawBase));
  const bool is_sound = input.header.split > 0 && input.header.split < input.module.sections[0].data.size();
  if (is_sound && (found ? row == nullptr || found->entry != *row || tables.module_at(pc) != found->module
                         : row != nullptr)) {
    return fail("a registered table gives another row than a search of it does");
  }
  const bool is_jits = input.header.registration % 3 != 0;
  if (tables.remove(0) != is_jits || (is_jits && tables.find(pc))) {
    return fail("deleting a table has the wrong effect");
  }
  return {};
}

/// The search for a handler stops at the first frame of the walk that has one.
Result<void> check_search(StackWalk search, const WalkedFrame& expected) {
  const UnwindResult<std::optional<WalkedFrame>> found = search.next_with_handler(kFlagExceptionHandler);
  return found && *found && (*found)->context == expected.context
             ? Result<void>()
             : fail("the search for a handler departs from the walk");
}

Result<void> check_walk(const FunctionTables& tables, const Context& start, const Memory& stack) {
  StackWalk walk(tables, start, stack);
  Result<void> status;
  bool has_searched = false;
  for (int depth = 0; status && depth < 4 && !walk.done(); ++depth) {
    const Context before = walk.context();
    const UnwindResult<WalkedFrame> frame = walk.next();
    if (!frame) {
      return walk.context() == before ? status : fail("a failed unwind changes the context");
    }
    status = check_frame(before, frame->unwound, stack);
    if (status && frame->handler_for(kFlagExceptionHandler) && !std::exchange(has_searched, true)) {
      status = check_search({tables, start, stack}, *frame);
    }
  }
  return status;
}

Result<void> test_raw(Bytes bytes, FuzzSession& /*session*/) {
  const auto input = std::make_shared<const RawInput>(bytes);
  Context context{.rip = kRawBase + kRawCode + input->header.rip};
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    context.gpr[reg] = kStackTop + (reg == kRsp ? 0 : 8 * reg);
  }
  FunctionTables tables = register_table(input);
  return check_rows(input->module)
      .and_then([&] { return check_walk(tables, context, RawStack(input->stack)); })
      .and_then([&] { return check_registration(*input, tables, context.rip); });
}

Result<Case> raw_case(Bytes bytes) {
  Case result{RawInput(bytes).module};
  for (Section& section : result.module.sections) {
    section.data = result.module.keep(std::vector<uint8_t>(section.data.begin(), section.data.end()));
  }
  sort_module(result.module);
  return result.module.is_code(kRawCode) ? Result<Case>(result) : fail("the input holds no code");
}

}  // namespace

constexpr FuzzTarget kRawTarget = {"raw", 1024, test_raw, raw_case};

std::vector<uint8_t> raw_input_for(const Module& module) {
  const RuntimeFunction row = module.table.empty() ? RuntimeFunction{} : module.table.front();
  const Bytes code = head(module.bytes_at(row.begin), UINT8_MAX);
  const Bytes data = head(module.bytes_at(row.unwind_info), UINT8_MAX);
  const auto split = static_cast<uint8_t>(std::min<size_t>(row.range().size(), code.size()));
  std::vector<uint8_t> input = {static_cast<uint8_t>(code.size()),
                                static_cast<uint8_t>(data.size()),
                                static_cast<uint8_t>(split / 2),
                                split,
                                0,
                                static_cast<uint8_t>(row.end)};
  std::ranges::copy(code, std::back_inserter(input));
  std::ranges::copy(data, std::back_inserter(input));
  input.resize(input.size() + 256, 1);
  return input;
}

}  // namespace unspool
