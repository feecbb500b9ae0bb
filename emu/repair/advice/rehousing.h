#pragma once

#include "decode/result.h"
#include "emu/repair/advice/revision.h"

namespace unspool::repair {

/// Gives registers new slots at the top of the function's fixed frame, where an ordinary record finds them
/// and nothing overwrites them. Adds the code for that to `edits`, with its directives, and leaves in
/// `record` the steps that the old code still calls for. Returns the registers that are now saved well.
///
/// Nothing is changed or returned unless the code is of a shape for which this is sure to keep its meaning.
/// The error is empty, or says what a larger frame would harm.
Result<RegisterSet> rehouse_saves(const Parts& code, const Territory& territory, RegisterSet homeless,
                                  Record& record, std::map<Rva, Edit>& edits);

}  // namespace unspool::repair
