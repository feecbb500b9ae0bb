// APX instructions, as the older ones that their recipes list.
#include "emu/execute/machine.h"
#include "emu/machine/apx/recipe.h"

namespace unspool {
namespace {

/// Doing it twice puts all back.
void exchange_loans(const apx::Recipe& recipe, State& state) {
  for (const apx::Recipe::Loan& loan : recipe.loans) {
    state.open_apx();
    std::swap(state.gprs[loan.host], state.apx[loan.reg - kR16]);
  }
}

Instruction step_of(Instruction instruction, const Form& form) {
  instruction.form = &form;
  return instruction;
}

}  // namespace

void Machine::execute_apx(const Instruction& instruction, std::optional<bool> holds, State& state) {
  const apx::Recipe& recipe = *instruction.form->recipe;
  exchange_loans(recipe, state);
  const Value scratch = state.gprs[recipe.scratch];
  for (const apx::Recipe::Step& step : recipe.steps) {
    const Instruction older = step_of(instruction, step.form);
    if (step.form.is_conditional() && holds) {
      execute_as_if(*holds, older, state);
    } else if (step.is_guarded && !step.form.is_conditional()) {
      execute_guarded(older, recipe, holds, state);
    } else {
      execute(older, state);
    }
  }
  state.gprs[recipe.scratch] = scratch;
  exchange_loans(recipe, state);
  state.written |= instruction.form->gprs_out & kApxBits;
}

/// A conditional compare, or a conditional store.
void Machine::execute_guarded(const Instruction& step, const apx::Recipe& recipe, std::optional<bool> holds,
                              State& state) {
  const FlagSet flags = state.facts.flags();
  if (holds ? *holds : (flags & ~recipe.condition) == 0) {
    return execute(step, state);
  }
  const bool is_open = !holds && (flags & recipe.condition) != 0;
  if (recipe.flags_otherwise) {
    state.facts.set_flags(is_open ? kAnyFlags : FlagSet{1} << *recipe.flags_otherwise);
  } else if (is_open) {
    state.leak(step.form->gprs_in);
    memory_.may_store_at(memory_.address_of(step, state), step.form->memory.size, step.rva, state);
    memory_.disturb(state);
  }
}

Value Machine::read_apx_target(const Instruction& instruction, State& state) {
  const apx::Recipe& recipe = *instruction.form->recipe;
  const Form& older = recipe.steps.front().form;
  exchange_loans(recipe, state);
  const Value target = read(older.first, step_of(instruction, older), state);
  exchange_loans(recipe, state);
  return target;
}

void Machine::forget_apx_registers(uint32_t gprs, State& state) {
  state.open_apx();
  for_each_bit(gprs >> kR16, [&](unsigned index) { state.apx[index] = symbols_.unknown(); });
  state.written |= gprs & kApxBits;
}

}  // namespace unspool
