//! Address and VLAN filters, and the receive ring.

use super::E1000;
use super::registers::*;
use crate::Context;
use crate::network::ethernet::{self, Cast};
use crate::network::offload::Layout;
use crate::network::{Controller, Reception, bits_if, join, read_descriptor};

/// The last word of a descriptor: status, errors and the VLAN tag.
const STATUS_DD: u32 = 1 << 0;
const STATUS_EOP: u32 = 1 << 1;
const STATUS_IXSM: u32 = 1 << 2;
const STATUS_VP: u32 = 1 << 3;
const STATUS_TCPCS: u32 = 1 << 5;
const STATUS_IPCS: u32 = 1 << 6;
const ERROR_TCPE: u32 = 1 << 13;
const ERROR_IPE: u32 = 1 << 14;
const SPECIAL_SHIFT: u32 = 16;
const WRITE_BACK_OFFSET: u64 = 8;

const MAX_SHORT_FRAME: usize = 1518;
const RECEIVE_ADDRESSES: u32 = 16;
const VLAN_ID: u16 = 0xfff;

impl Controller for E1000 {
    fn receive(&mut self, context: &mut dyn Context, frame: &[u8]) -> Reception {
        let control = self.get(RCTL);
        let tag = ethernet::tag(frame, self.get(VET) as u16);
        if control & RCTL_EN == 0 || !self.accepts(frame, tag, control) {
            return Reception::Done;
        }
        let tag = tag.filter(|_| self.has(CTRL, CTRL_VME));
        let stored = ethernet::for_memory(frame, tag.is_some(), control & RCTL_SECRC == 0);
        let (ring, pieces) = (self.ring(RDBAL), stored.chunks(buffer_size(control)));
        let needed = pieces.len() as u32;
        if needed > ring.owned {
            // A frame that the whole ring could not hold would hold up all others.
            return if ring.size > 0 && needed >= ring.size { Reception::Done } else { Reception::NoBuffer };
        }
        let last =
            STATUS_EOP | self.checksum_status(frame) | tag.map_or(0, |tag| STATUS_VP | u32::from(tag) << SPECIAL_SHIFT);
        for (index, piece) in (0..).zip(pieces) {
            let [low, high, ..] = read_descriptor(context, ring.address(index));
            if join(low, high) != 0 {
                context.dma_write(join(low, high), piece);
            }
            let written = join(piece.len() as u32, STATUS_DD | bits_if(index + 1 == needed, last));
            context.dma_write(ring.address(index).wrapping_add(WRITE_BACK_OFFSET), &written.to_le_bytes());
        }
        self.set(RDBAL + RING_HEAD, ring.index(needed));
        let counters: &[u32] = match ethernet::cast(frame) {
            Cast::Unicast => &[GPRC, TPR],
            Cast::Multicast => &[GPRC, TPR, MPRC],
            Cast::Broadcast => &[GPRC, TPR, BPRC],
        };
        self.count(counters, [GORCL, TORL], frame.len());
        let running_low = ring.owned - needed <= ring.size >> (1 + (control >> RCTL_RDMTS_SHIFT & 3));
        self.raise(ICR_RXT0 | bits_if(running_low, ICR_RXDMT0));
        self.update_interrupt(context);
        Reception::Done
    }
}

impl E1000 {
    fn accepts(&self, frame: &[u8], tag: Option<u16>, control: u32) -> bool {
        let wants = |bit| control & bit != 0;
        let in_table = |table: u32, bit: u16| self.has(table + u32::from(bit / 32) * 4, 1 << (bit % 32));
        if frame.len() > MAX_SHORT_FRAME && !wants(RCTL_LPE)
            || wants(RCTL_VFE) && tag.is_some_and(|tag| !in_table(VFTA, tag & VLAN_ID))
        {
            return false;
        }
        let is_ours = |index: u32| {
            let (low, high) = (self.get(RAL0 + 8 * index), self.get(RAL0 + 8 * index + 4));
            high & RAH_AV != 0 && join(low, high).to_le_bytes()[..6] == frame[..6]
        };
        let shift = [4, 3, 2, 0][(control >> RCTL_MO_SHIFT & 3) as usize];
        let hash = u16::from_le_bytes([frame[4], frame[5]]) >> shift & 0xfff;
        (0..RECEIVE_ADDRESSES).any(is_ours)
            || match ethernet::cast(frame) {
                Cast::Unicast => wants(RCTL_UPE),
                Cast::Broadcast if wants(RCTL_BAM) => true,
                Cast::Multicast | Cast::Broadcast => wants(RCTL_MPE) || in_table(MTA, hash),
            }
    }

    fn checksum_status(&self, frame: &[u8]) -> u32 {
        let wanted = self.get(RXCSUM) & (RXCSUM_IPOFLD | RXCSUM_TUOFLD);
        let Some(layout) = Layout::of_ipv4(frame).filter(|_| wanted != 0) else { return STATUS_IXSM };
        let network = STATUS_IPCS | bits_if(!layout.ip_checksum_holds(frame), ERROR_IPE);
        let transport =
            layout.transport_checksum_holds(frame).map_or(0, |holds| STATUS_TCPCS | bits_if(!holds, ERROR_TCPE));
        bits_if(wanted & RXCSUM_IPOFLD != 0, network) | bits_if(wanted & RXCSUM_TUOFLD != 0, transport)
    }
}

fn buffer_size(control: u32) -> usize {
    let code = control >> RCTL_BSIZE_SHIFT & 3;
    (2048 >> code) * if control & RCTL_BSEX != 0 && code != 0 { 16 } else { 1 }
}
