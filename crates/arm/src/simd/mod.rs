use crate::{exec::Exec, fault::*, lower::Lowering, word::Word};
pub(crate) fn lower(_: &mut Lowering) -> Option<()> {
    None
}
pub(crate) fn load_or_store_structures(_: &mut Exec, _: Word) -> Result {
    Err(Fault::UNDEFINED)
}
