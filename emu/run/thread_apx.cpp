// APX instructions, as the older ones that their recipes list.
#include "emu/machine/apx/recipe.h"
#include "emu/run/thread.h"

namespace unspool {

void Thread::exchange_loans(const apx::Recipe& recipe) {
  for (const apx::Recipe::Loan& loan : recipe.loans) {
    std::swap(registers.gpr[loan.host],
              loan.reg >= kR30 ? registers.apx[loan.reg - kR30] : volatile_apx[loan.reg - kR16]);
  }
}

Thread::Step Thread::execute_apx(const Instruction& instruction) {
  const apx::Recipe& recipe = *instruction.form->recipe;
  if (recipe.needs_aligned_stack && rsp() % 16 != 0) {
    return raise_access_violation({UINT64_MAX, GuestMemory::kRead});
  }
  const bool holds = ((recipe.condition >> from_eflags(eflags)) & 1U) != 0;
  exchange_loans(recipe);
  const auto before = registers.gpr;
  Step outcome = Step::kDone;
  for (const apx::Recipe::Step& step : recipe.steps) {
    Instruction older = instruction;
    older.form = &step.form;
    // A conditional compare reads its operands, and may fault, whatever the condition.
    if (outcome == Step::kDone && (holds || !step.is_guarded || recipe.flags_otherwise)) {
      outcome = execute(older);
    }
  }
  if (outcome > Step::kReturned) {
    registers.gpr = before;
  } else if (recipe.flags_otherwise && !holds) {
    constexpr uint32_t kArithmeticFlags = 0x8d5;
    eflags = (eflags & ~kArithmeticFlags) | to_eflags(*recipe.flags_otherwise);
  }
  registers.gpr[recipe.scratch] = before[recipe.scratch];
  exchange_loans(recipe);
  return outcome;
}

}  // namespace unspool
