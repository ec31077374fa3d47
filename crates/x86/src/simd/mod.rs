//! MMX and SSE.

use crate::lower::Lowering;

/// Lowers an MMX or SSE instruction. For any other it emits nothing and returns false.
pub(crate) fn lower(_lowering: &mut Lowering) -> bool {
    false
}
