//! Finds the accesses in a trace that can share one look at the TLB.
//!
//! Accesses through the same registers at nearby displacements, such as a function's pushes or a structure's fields,
//! form a group. The first checks that all of them lie in one page and keeps that page's offset to the host's address.
//! The others use it unless it is zero, which it becomes if the check fails or Rust is called.

use super::effects::{access_of, written};
use crate::uop::{Address, AluOp, Op, Operand, Reg, Size};

pub(crate) const GROUP_SLOTS: usize = 4;
/// A wider group would too often straddle a page.
const MAX_SPAN: i64 = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Alone,
    /// The group covers `bytes` from `start`, which counts from this access.
    Leader {
        slot: u8,
        start: i32,
        bytes: u16,
        write: bool,
    },
    Follower {
        slot: u8,
    },
}

#[derive(Clone, Copy)]
struct Group {
    leader: usize,
    /// The leader's address, as the registers would give it now.
    origin: Address,
    /// The bytes covered, counted from the origin.
    start: i64,
    end: i64,
    write: bool,
    /// A branch has come since the leader, so later accesses may never happen.
    branched: bool,
}

impl Group {
    /// Takes an access in, if it fits.
    fn admit(&mut self, address: Address, bytes: usize, write: bool) -> bool {
        let offset = i64::from(address.displacement) - i64::from(self.origin.displacement);
        let (start, end) = (self.start.min(offset), self.end.max(offset + bytes as i64));
        // A write that may never happen must not make reads of a read-only page fail the check for ever.
        let fits = Address { displacement: address.displacement, ..self.origin } == address
            && end - start <= MAX_SPAN
            && (self.write || !write || !self.branched);
        if fits {
            (self.start, self.end, self.write) = (start, end, self.write | write);
        }
        fits
    }

    /// Follows an op, and returns whether the group's address is still known after it.
    fn survives(&mut self, op: &Op) -> bool {
        let Address { base, index, width, displacement, .. } = self.origin;
        let moved = match *op {
            Op::Call { .. } => return false,
            Op::Branch { .. } | Op::BranchOnBits { .. } => {
                self.branched = true;
                return true;
            }
            _ if written(op).contains(&Some(index)) => return false,
            _ if !written(op).contains(&Some(base)) => return true,
            Op::LoadAddress { address, size, .. }
                if size >= width && address == Address::at(base, address.displacement, width) =>
            {
                address.displacement.checked_neg()
            }
            Op::Alu { op: AluOp::Add, size, a, b: Operand::Imm(by), .. } if size >= width && a == base => {
                by.checked_neg()
            }
            Op::Alu { op: AluOp::Sub, size, a, b: Operand::Imm(by), .. } if size >= width && a == base => Some(by),
            _ => None,
        };
        moved.and_then(|by| displacement.checked_add(by)).map(|moved| self.origin.displacement = moved).is_some()
    }
}

/// The role of each op.
pub(super) fn roles<'a>(ops: impl Iterator<Item = &'a Op>) -> Vec<Role> {
    let (mut roles, mut groups) = (Vec::new(), [None::<Group>; GROUP_SLOTS]);
    for (number, op) in ops.enumerate() {
        roles.push(Role::Alone);
        let shareable = |(address, ..): &(Address, usize, bool)| {
            let has_room = address.displacement.unsigned_abs() < i32::MAX as u32 - MAX_SPAN as u32;
            has_room && (address.width == Size::B8 || (address.width == Size::B4 && address.index == Reg::ZERO))
        };
        if let Some((address, bytes, write)) = access_of(op).filter(shareable) {
            let admits = |(slot, group): (usize, &mut Option<Group>)| {
                let group = group.as_mut()?;
                group.admit(address, bytes, write).then_some((slot as u8, *group))
            };
            if let Some((slot, group)) = groups.iter_mut().enumerate().find_map(admits) {
                let (start, bytes) = (group.start as i32, (group.end - group.start) as u16);
                roles[group.leader] = Role::Leader { slot, start, bytes, write: group.write };
                roles[number] = Role::Follower { slot };
            } else {
                // A free slot, or else the oldest group that has found no follower, or else the oldest.
                let worth =
                    |group: &&mut Option<Group>| group.map(|group| (roles[group.leader] != Role::Alone, group.leader));
                let group =
                    Group { leader: number, origin: address, start: 0, end: bytes as i64, write, branched: false };
                groups.iter_mut().min_by_key(worth).into_iter().for_each(|slot| *slot = Some(group));
            }
        }
        for group in &mut groups {
            group.take_if(|group| !group.survives(op));
        }
    }
    roles
}
