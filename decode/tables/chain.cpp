#include "decode/tables/chain.h"

namespace unspool {
namespace {

UnwindResult<Link> link_at(const Module& module, const RuntimeFunction& entry, unsigned depth) {
  UnwindResult<Link> link(tl::in_place);
  link->entry = entry;
  link->depth = depth;
  if (const UnwindResult<void> read = link->info.read(module.bytes_at(entry.unwind_info), entry.unwind_info);
      !read) {
    link = fail(read.error());
  }
  return link;
}

}  // namespace

UnwindResult<RuntimeFunction> resolve_indirection(const Module& module, RuntimeFunction entry) {
  if (!entry.is_indirect()) {
    return entry;
  }
  const Rva target = entry.unwind_info - 1;
  const std::optional<RuntimeFunction> direct = load<RuntimeFunction>(module.bytes_at(target));
  if (!direct || direct->is_indirect()) {
    return fail(UnwindError::kBadIndirection, target);
  }
  return *direct;
}

UnwindResult<Link> first_link(const Module& module, const RuntimeFunction& entry) {
  if (!entry.is_indirect()) {
    return link_at(module, entry, 0);
  }
  const UnwindResult<RuntimeFunction> direct = resolve_indirection(module, entry);
  return direct ? link_at(module, *direct, 0) : fail(direct.error());
}

UnwindResult<Link> parent_link(const Module& module, const Link& link) {
  if (link.depth == kMaxChainLinks) {
    return fail(UnwindError::kChainTooLong, link.info.rva);
  }
  return link_at(module, link.info.parent, link.depth + 1);
}

UnwindResult<Link> primary_link(const Module& module, const RuntimeFunction& entry) {
  UnwindResult<Link> link = first_link(module, entry);
  while (link && link->info.is_chained()) {
    link = parent_link(module, *link);
  }
  return link;
}

UnwindResult<std::vector<Link>> whole_chain(const Module& module, const RuntimeFunction& entry) {
  std::vector<Link> chain;
  UnwindResult<Link> link = first_link(module, entry);
  for (; link; link = parent_link(module, chain.back())) {
    chain.push_back(*link);
    if (!link->info.is_chained()) {
      return chain;
    }
  }
  return fail(link.error());
}

}  // namespace unspool
