//! Finds the accesses in a trace that can share one look at the TLB.
//!
//! Accesses through the same registers at nearby displacements, such as a function's pushes or a structure's fields,
//! form a group. The first checks that all of them lie in one page and keeps a pointer, which the others use unchecked.
//! If the check fails, the trace goes on in a *detour*: a copy of its rest, in which nothing is shared.

use super::effects::{access_of, written};
use crate::uop::{Address, AluOp, Op, Operand, Size};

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
    /// The access lies this far from the leader's pointer.
    Follower {
        slot: u8,
        displacement: i32,
    },
}

/// How far a leader's access lies from the pointer that it keeps. Only a full-width sum can leave that out, and save an
/// addition.
pub(super) fn distance_from_pointer(address: Address) -> i32 {
    if address.width == Size::B8 { address.displacement } else { 0 }
}

#[derive(Clone, Copy)]
struct Group {
    leader: usize,
    distance: i32,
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
    /// Takes an access in if it fits, and returns how far it lies from the pointer.
    fn admit(&mut self, address: Address, bytes: usize, write: bool) -> Option<i32> {
        let offset = i64::from(address.displacement) - i64::from(self.origin.displacement);
        let (start, end) = (self.start.min(offset), self.end.max(offset + bytes as i64));
        // A write that may never happen must not make reads of a read-only page fail the check for ever.
        let fits = Address { displacement: address.displacement, ..self.origin } == address
            && end - start <= MAX_SPAN
            && (self.write || !write || !self.branched);
        if fits {
            (self.start, self.end, self.write) = (start, end, self.write | write);
        }
        fits.then(|| self.distance + offset as i32)
    }

    /// Follows an op, and returns whether the group's address is still known after it.
    fn survives(&mut self, op: &Op) -> bool {
        let Address { base, index, width, displacement, .. } = self.origin;
        let moved = match *op {
            Op::Call { .. } | Op::Function { .. } => return false,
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
            has_room && address.width >= Size::B4
        };
        if let Some((address, bytes, write)) = access_of(op).filter(shareable) {
            let admits = |(slot, group): (usize, &mut Option<Group>)| {
                let group = group.as_mut()?;
                group.admit(address, bytes, write).map(|displacement| (slot as u8, displacement, *group))
            };
            if let Some((slot, displacement, group)) = groups.iter_mut().enumerate().find_map(admits) {
                let (start, bytes) = (group.start as i32, (group.end - group.start) as u16);
                roles[group.leader] = Role::Leader { slot, start, bytes, write: group.write };
                roles[number] = Role::Follower { slot, displacement };
            } else {
                // A free slot, or else the oldest group that has found no follower, or else the oldest.
                let worth =
                    |group: &&mut Option<Group>| group.map(|group| (roles[group.leader] != Role::Alone, group.leader));
                let (distance, end) = (distance_from_pointer(address), bytes as i64);
                let group = Group { leader: number, distance, origin: address, start: 0, end, write, branched: false };
                groups.iter_mut().min_by_key(worth).into_iter().for_each(|slot| *slot = Some(group));
            }
        }
        for group in &mut groups {
            group.take_if(|group| !group.survives(op));
        }
    }
    roles
}
