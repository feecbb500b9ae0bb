#include "emu/check/handlers/routines.h"

#include <map>
#include <unordered_set>

#include "emu/check/handlers/frame_layout.h"

namespace unspool {
namespace {

/// Whether the data goes on to say where the function stores its cookie.
bool describes_cookie(const Module& module, Decoder& decoder, const Link& primary,
                      HandlerData::Format format) {
  const std::optional<CookieStore> store = find_cookie_store(module, decoder, primary);
  const auto cookie = store ? read_handler_data(module, primary, {format, true}).cookie : std::nullopt;
  return cookie && (cookie->alignment != 0 ? !store->offset : store->offset == cookie->offset);
}

/// What most of a sample of the routine's functions agree on.
HandlerLayout layout_by_vote(const Module& module, Decoder& decoder, const std::vector<const Link*>& users) {
  constexpr size_t kLargestSample = 32;
  const size_t size = std::min(users.size(), kLargestSample);
  std::vector<const Link*> sample;
  std::map<HandlerData::Format, size_t> votes;
  for (size_t index = 0; index < size; ++index) {
    sample.push_back(users[index * users.size() / size]);
    const HandlerData data = read_handler_data(module, *sample.back());
    // Any bytes may read as flawed FH4 data.
    ++votes[data.format == HandlerData::kCxx4 && !data.flaws.empty() ? HandlerData::kUnknown : data.format];
  }
  HandlerLayout layout;
  for (const auto& [format, count] : votes) {
    if (format != HandlerData::kUnknown && 2 * count > size) {
      layout.format = format;
    }
  }
  const auto has_cookie = [&](const Link* user) {
    return describes_cookie(module, decoder, *user, layout.format);
  };
  layout.has_cookie = 2 * static_cast<size_t>(std::ranges::count_if(sample, has_cookie)) > size;
  return layout;
}

}  // namespace

HandlerRoutines::HandlerRoutines(const FunctionIndex& index, Decoder& decoder) {
  const Module& module = index.module();
  std::unordered_map<Rva, std::vector<const Link*>> users;
  // Hundreds of functions may share one record, which gets one vote.
  std::unordered_set<Rva> records;
  for (const Function& function : index.functions()) {
    if (function.primary && function.primary->info.has_handler() &&
        records.insert(function.primary->info.rva).second) {
      users[function.primary->info.handler].push_back(&*function.primary);
    }
  }
  for (const auto& [routine, links] : users) {
    if (is_custom_handler(module, routine)) {
      continue;
    }
    const std::optional<HandlerLayout> named = layout_by_name(module, routine);
    const HandlerLayout layout = named ? *named : layout_by_vote(module, decoder, links);
    if (layout != HandlerLayout{} && layout.format != HandlerData::kPascal) {
      layouts_.emplace(routine, layout);
    }
  }
}

std::optional<HandlerLayout> HandlerRoutines::layout_of(Rva routine) const {
  const auto found = layouts_.find(routine);
  return found != layouts_.end() ? std::optional(found->second) : std::nullopt;
}

}  // namespace unspool
