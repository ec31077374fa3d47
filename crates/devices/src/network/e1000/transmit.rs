//! The transmit ring, with its legacy, context and data descriptors.

use serde::{Deserialize, Serialize};

use super::E1000;
use super::registers::*;
use crate::Context;
use crate::network::offload::{self, Layout, TCP, UDP};
use crate::network::wire::Packet;
use crate::network::{Controller, bits_if, ethernet, join, read_descriptor};

/// The third word of a descriptor.
const LEGACY_LENGTH: u32 = 0xffff;
const DATA_LENGTH: u32 = 0xf_ffff;
const DTYP_DATA: u32 = 1 << 20;
const CMD_EOP: u32 = 1 << 24;
const CMD_IC: u32 = 1 << 26;
const CMD_TSE: u32 = 1 << 26;
const CMD_RS_OR_RPS: u32 = 3 << 27;
const CMD_DEXT: u32 = 1 << 29;
const CMD_VLE: u32 = 1 << 30;
const TUCMD_TCP: u32 = 1 << 24;
const TUCMD_IP: u32 = 1 << 25;
/// The fourth.
const STA_DD: u8 = 1 << 0;
const POPTS_IXSM: u32 = 1 << 8;
const POPTS_TXSM: u32 = 1 << 9;
const STATUS_OFFSET: u64 = 12;

#[derive(Default, Serialize, Deserialize)]
pub struct Transmitter {
    /// The latest context descriptor of each kind.
    checksum_context: [u32; 4],
    segmentation_context: [u32; 4],
    packet: Packet,
    /// The last two words of the packet's first descriptor.
    first: [u32; 2],
}

impl Transmitter {
    /// The frames that the packet becomes, given the last two words of its last descriptor.
    fn finish(&mut self, [command, status]: [u32; 2]) -> Vec<Vec<u8>> {
        let Some(mut packet) = self.packet.finish() else { return Vec::new() };
        let [first_command, options] = self.first;
        if first_command & CMD_DEXT == 0 {
            if command & CMD_IC != 0 {
                let (start, place) = (status.to_le_bytes()[1], command.to_le_bytes()[2]);
                offload::complete_checksum(&mut packet, start.into()..usize::MAX, place.into());
            }
        } else if first_command & CMD_TSE != 0 {
            let [ip, transport, kind, sizes] = self.segmentation_context;
            let protocol = if kind & TUCMD_TCP != 0 { TCP } else { UDP };
            let layout = Layout::given(&packet, kind & TUCMD_IP == 0, start(ip), start(transport), protocol);
            return layout.map(|layout| layout.segments(&packet, (sizes >> 16) as usize)).unwrap_or_default();
        } else {
            for (option, fields) in [POPTS_IXSM, POPTS_TXSM].into_iter().zip(self.checksum_context) {
                // The end is inclusive, and zero is the end of the packet.
                let end = if fields >> 16 == 0 { usize::MAX } else { (fields >> 16) as usize + 1 };
                if options & option != 0 {
                    offload::complete_checksum(&mut packet, start(fields)..end, fields.to_le_bytes()[1].into());
                }
            }
        }
        vec![packet]
    }
}

/// IPCSS or TUCSS, from its word of a context descriptor.
fn start(fields: u32) -> usize {
    fields.to_le_bytes()[0].into()
}

impl E1000 {
    /// Works through the ring, until it is empty or the wire has to rest.
    pub(super) fn transmit(&mut self, context: &mut dyn Context) {
        while self.wire.is_free(context.now()) && self.has(TCTL, TCTL_EN) {
            let ring = self.ring(TDBAL);
            // A tail past the end would never be reached.
            if ring.owned == 0 || self.get(TDT) & 0xffff == ring.size {
                return;
            }
            let descriptor = read_descriptor(context, ring.address(0));
            self.take_descriptor(context, descriptor);
            if descriptor[2] & CMD_RS_OR_RPS != 0 {
                context.dma_write(ring.address(0).wrapping_add(STATUS_OFFSET), &[STA_DD]);
                self.raise(ICR_TXDW);
            }
            self.set(TDBAL + RING_HEAD, ring.index(1));
            self.raise(bits_if(ring.owned == 1, ICR_TXQE));
        }
    }

    fn take_descriptor(&mut self, context: &mut dyn Context, descriptor: [u32; 4]) {
        let [low, high, command, status] = descriptor;
        let transmitter = &mut self.transmitter;
        if command & (CMD_DEXT | DTYP_DATA) == CMD_DEXT {
            self.wire.charge(0);
            match command & CMD_TSE {
                0 => transmitter.checksum_context = descriptor,
                _ => transmitter.segmentation_context = descriptor,
            }
            return;
        }
        if transmitter.packet.is_empty() {
            transmitter.first = [command, status];
        }
        let length = command & if command & CMD_DEXT != 0 { DATA_LENGTH } else { LEGACY_LENGTH };
        transmitter.packet.gather(context, &mut self.wire, join(low, high), length as usize);
        if command & CMD_EOP != 0 {
            for mut frame in transmitter.finish([command, status]) {
                if command & CMD_VLE != 0 && self.has(CTRL, CTRL_VME) {
                    ethernet::insert_tag(&mut frame, self.get(VET) as u16, (status >> 16) as u16);
                }
                self.send(context, frame);
            }
        }
    }

    fn send(&mut self, context: &mut dyn Context, frame: Vec<u8>) {
        self.count(&[GPTC, TPT], [GOTCL, TOTL], frame.len());
        if self.phy.loops_back() || self.has(RCTL, RCTL_LBM) {
            self.wire.charge(frame.len());
            self.receive(context, &ethernet::padded(frame));
        } else {
            let frame = if self.has(TCTL, TCTL_PSP) { ethernet::padded(frame) } else { frame };
            self.wire.send(context, frame);
        }
    }
}
