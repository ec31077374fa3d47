//! Page walks.

use retake_engine::{Access, Mapping, Privilege};

use crate::exec::Exec;
use crate::fault::Result;

pub(crate) fn walk(_exec: &mut Exec, address: u64, _access: Access, _privilege: Privilege) -> Result<Mapping> {
    Ok(Mapping { physical: address, writable: true })
}
