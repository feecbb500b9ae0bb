#include "tests/bench/dispatch_model.h"

#include <set>
#include <utility>

namespace unspool::test {
namespace {

class DispatchModel {
 public:
  DispatchModel(const Module& module, const Link& primary) : module_(module), primary_(primary) {}

  void raise_at(Rva pc, HandlerLayout layout) {
    budget_ = kLongestDispatch;
    step(pc);
    Rva data = primary_.info.handler_data();
    if (layout.has_cookie && !check_cookie(layout.format)) {
      return;
    }
    if (layout.format == HandlerData::kScopeTable) {
      search_scopes(data, pc);
    } else if (layout.format == HandlerData::kLsda) {
      search_call_sites(data, pc);
    } else if (layout.format == HandlerData::kCxx3) {
      search_cxx3(word(data), pc);
    } else if (layout.format == HandlerData::kCxx4) {
      search_cxx4(word(data), pc);
    }
    step(is_running() ? 0 : kCrash);
  }

  Dispatches result() && { return {std::move(steps_), {fields_.begin(), fields_.end()}}; }

 private:
  static constexpr int kLongestDispatch = 20'000;
  static constexpr int64_t kCrash = -2;
  static constexpr int64_t kTerminate = -3;

  bool is_running() const { return budget_ > 0; }
  void step(int64_t value) { steps_.push_back(value); }

  uint64_t take(Rva& at, unsigned size) {
    const Bytes bytes = head(module_.bytes_at(at), size);
    budget_ = bytes.size() == size ? budget_ - 1 : 0;
    uint64_t value = 0;
    for (size_t index = 0; index < bytes.size(); ++index) {
      value |= uint64_t{bytes[index]} << (8 * index);
    }
    fields_.insert({at, at + size});
    at += size;
    return value;
  }

  uint32_t word(Rva& at) { return static_cast<uint32_t>(take(at, 4)); }
  uint32_t word_at(Rva at) { return word(at); }
  int32_t signed_at(Rva at) { return static_cast<int32_t>(word(at)); }

  int64_t leb(Rva& at, bool is_signed = false) {
    int64_t value = 0;
    for (unsigned shift = 0; shift < 56; shift += 7) {
      const auto byte = static_cast<int64_t>(take(at, 1));
      value |= (byte & 0x7f) << shift;
      if (byte < 0x80) {
        return is_signed && byte >= 0x40 ? value - (int64_t{0x80} << shift) : value;
      }
    }
    return value;
  }

  uint32_t packed(Rva& at) {
    const unsigned size = std::min(std::countr_one(field<uint8_t>(module_.bytes_at(at), 0)), 4) + 1;
    return static_cast<uint32_t>(take(at, size) >> (size == 5 ? 8 : size));
  }

  /// Returns whether a wrapped handler is called at all.
  bool check_cookie(HandlerData::Format format) {
    Rva at = primary_.info.handler_data();
    if (format == HandlerData::kScopeTable) {
      at += 4 + (16 * word_at(at));
    } else if (format != HandlerData::kUnknown) {
      at += 4;
    }
    const uint32_t cookie = word(at);
    const uint32_t passes = format != HandlerData::kUnknown ? cookie & primary_.info.flags & 3U : 0;
    step(cookie & ~3U);
    step(passes);
    if ((cookie & 4U) != 0) {
      step(word(at));
      step(word(at));
    }
    return passes != 0;
  }

  void search_scopes(Rva at, Rva pc) {
    for (uint32_t rows = word(at); rows > 0 && is_running(); --rows, at += 16) {
      if (word_at(at) <= pc && pc < word_at(at + 4)) {
        step(word_at(at + 8));
        step(word_at(at + 12));
        if (word_at(at + 8) == 1) {
          return;
        }
      }
    }
  }

  void search_call_sites(Rva at, Rva pc) {
    step(static_cast<int64_t>(take(at, 1)));
    Rva types = 0;
    if (take(at, 1) != 0xff) {
      types = static_cast<Rva>(leb(at));
      types += at;
    }
    const uint64_t encoding = take(at, 1);
    step(static_cast<int64_t>(encoding));
    auto end = static_cast<Rva>(leb(at));
    end += at;
    const int64_t offset = pc - 1 - primary_.entry.begin;
    const auto next = [&] { return encoding == 3 ? word(at) : leb(at); };
    while (at < end && is_running()) {
      const std::array<int64_t, 4> row = {next(), next(), next(), leb(at)};
      if (offset < row[0]) {
        break;
      }
      if (offset < row[0] + row[1]) {
        step(row[2]);
        if (row[2] != 0 && row[3] != 0) {
          list_actions(end + static_cast<Rva>(row[3]) - 1, types);
        }
        return;
      }
    }
    step(kTerminate);
  }

  void list_actions(Rva at, Rva types) {
    while (is_running()) {
      const int64_t type = leb(at, true);
      step(type);
      step(type != 0 ? types : 0);
      Rva link = at;
      const int64_t distance = leb(link, true);
      if (distance == 0) {
        return;
      }
      at += static_cast<Rva>(distance);
    }
  }

  void search_cxx3(Rva info, Rva pc) {
    const uint32_t magic = word_at(info) & 0x1fffffffU;
    step(magic >= 0x19930520 && magic <= 0x19930522 ? 0 : kTerminate);
    int32_t state = -1;
    Rva row = word_at(info + 24);
    for (uint32_t rows = word_at(info + 20); rows > 0 && is_running() && word_at(row) <= pc;
         --rows, row += 8) {
      state = signed_at(row + 4);
    }
    for (uint32_t index = 0; index < word_at(info + 12) && is_running(); ++index) {
      const Rva block = word_at(info + 16) + (20 * index);
      const bool covers = signed_at(block) <= state && state <= signed_at(block + 4);
      for (uint32_t one = 0; covers && one < word_at(block + 12) && is_running(); ++one) {
        step(word_at(word_at(block + 16) + (20 * one) + 4));
        step(word_at(word_at(block + 16) + (20 * one) + 12));
      }
    }
    for (; state != -1 && is_running(); state = signed_at(word_at(info + 8) + (8 * state))) {
      if (state < -1 || state >= signed_at(info + 4)) {
        step(kTerminate);
        return;
      }
      if (const Rva cleanup = word_at(word_at(info + 8) + (8 * state) + 4); cleanup != 0) {
        step(cleanup);
      }
    }
  }

  void search_cxx4(Rva at, Rva pc) {
    const uint64_t flags = take(at, 1);
    if ((flags & 4U) != 0) {
      packed(at);
    }
    const Rva states = (flags & 8U) != 0 ? word(at) : 0;
    Rva tries = (flags & 0x10U) != 0 ? word(at) : 0;
    const int64_t state = cxx4_state(word(at), (flags & 2U) != 0, pc);
    for (uint32_t rows = tries != 0 ? packed(tries) : 0; rows > 0 && is_running(); --rows) {
      const std::array<uint32_t, 4> block = {packed(tries), packed(tries), packed(tries), word(tries)};
      if (block[0] <= state && state <= block[1]) {
        list_cxx4_catches(block[3]);
      }
    }
    if (state >= 0 && states != 0) {
      list_cxx4_cleanups(states, state);
    }
  }

  int64_t cxx4_state(Rva map, bool is_separated, Rva pc) {
    Rva address = primary_.entry.begin;
    if (is_separated) {
      Rva list = std::exchange(map, 0);
      for (uint32_t rows = packed(list); rows > 0 && is_running(); --rows, list += 8) {
        map = word_at(list) == address ? word_at(list + 4) : map;
      }
    }
    int64_t state = -1;
    for (uint32_t rows = map != 0 ? packed(map) : 0; rows > 0 && is_running(); --rows) {
      address += packed(map);
      if (address > pc) {
        break;
      }
      state = int64_t{packed(map)} - 1;
    }
    return state;
  }

  void list_cxx4_catches(Rva at) {
    for (uint32_t rows = packed(at); rows > 0 && is_running(); --rows) {
      const uint64_t flags = take(at, 1);
      if ((flags & 1U) != 0) {
        packed(at);
      }
      step((flags & 2U) != 0 ? word(at) : 0);
      if ((flags & 4U) != 0) {
        packed(at);
      }
      step(word(at));
      for (uint64_t count = (flags >> 4U) & 3U; count > 0; --count) {
        step((flags & 8U) != 0 ? word(at) : primary_.entry.begin + packed(at));
      }
    }
  }

  /// Moves `at` past a row. Returns its cleanup, and how far back the next row is.
  std::pair<Rva, uint32_t> cxx4_cleanup(Rva& at) {
    const uint32_t first = packed(at);
    const Rva cleanup = first % 4 != 0 ? word(at) : 0;
    if (first % 4 == 1 || first % 4 == 2) {
      packed(at);
    }
    return {cleanup, first / 4};
  }

  void list_cxx4_cleanups(Rva at, int64_t state) {
    if (state >= packed(at)) {
      step(kTerminate);
      return;
    }
    const Rva first = at;
    for (; state > 0 && is_running(); --state) {
      cxx4_cleanup(at);
    }
    while (at >= first && is_running()) {
      Rva row = at;
      const auto [cleanup, distance] = cxx4_cleanup(row);
      if (cleanup != 0) {
        step(cleanup);
      }
      at -= std::min(at, distance);
    }
  }

  const Module& module_;
  const Link& primary_;
  int budget_ = 0;
  std::vector<int64_t> steps_;
  std::set<Range> fields_;
};

}  // namespace

Dispatches model_dispatches(const Module& module, const Link& primary, HandlerLayout layout,
                            const std::vector<Rva>& addresses) {
  DispatchModel model(module, primary);
  for (const Rva rva : addresses) {
    model.raise_at(rva, layout);
  }
  return std::move(model).result();
}

}  // namespace unspool::test
