//! Ethernet cards. Frames come and go without their check sequence, and the link is always up.
//!
//! A card is a controller behind a queue. A frame waits in the queue until the driver has a buffer for it, so a slow
//! guest loses nothing.

mod e1000;
mod eeprom;
mod ethernet;
mod offload;
mod rtl8139;
mod virtio;
mod wire;

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use self::e1000::E1000;
use self::rtl8139::Rtl8139;
use self::virtio::VirtioNet;
use self::wire::Wire;
use crate::pci::Identity;
use crate::virtio::{Transport, Virtio};
use crate::{Address, Context, Device, Time, require};

/// The longest frame that a card sends or takes.
const MAX_FRAME: usize = 16 << 10;
const QUEUED_FRAMES: usize = 128;
/// Some drivers hand over buffers without telling the controller.
const RETRY: Time = Time::from_millis(1);
const CLASS_ETHERNET: u32 = 0x02_00_00;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NetworkModel {
    Rtl8139,
    E1000,
    Virtio,
    VirtioMmio,
}

/// A card in a machine's description.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NetworkCard {
    pub model: NetworkModel,
    pub mac: [u8; 6],
}

impl NetworkCard {
    /// The card with this number, at the address that QEMU would give it.
    pub fn numbered(model: NetworkModel, number: u8) -> NetworkCard {
        NetworkCard { model, mac: [0x52, 0x54, 0x00, 0x12, 0x34, number.wrapping_add(0x56)] }
    }
}

/// What a controller did with a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reception {
    /// It is in the guest's memory, or was not wanted.
    Done,
    NoBuffer,
}

trait Controller: Device {
    /// `frame` is no shorter than Ethernet allows, and no longer than [`MAX_FRAME`].
    fn receive(&mut self, context: &mut dyn Context, frame: &[u8]) -> Reception;
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Chip {
    Rtl8139(Box<Rtl8139>),
    E1000(Box<E1000>),
    Virtio(Virtio<VirtioNet>),
}

impl Chip {
    fn get(&self) -> &dyn Controller {
        match self {
            Chip::Rtl8139(chip) => &**chip,
            Chip::E1000(chip) => &**chip,
            Chip::Virtio(chip) => chip,
        }
    }

    fn get_mut(&mut self) -> &mut dyn Controller {
        match self {
            Chip::Rtl8139(chip) => &mut **chip,
            Chip::E1000(chip) => &mut **chip,
            Chip::Virtio(chip) => chip,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Nic {
    chip: Chip,
    queue: VecDeque<ByteBuf>,
    retry: Time,
}

impl Nic {
    /// `number` is the card's name in inputs and outputs.
    pub fn new(number: u8, card: NetworkCard) -> Nic {
        let wire = Wire::new(number);
        let chip = match card.model {
            NetworkModel::Rtl8139 => Chip::Rtl8139(Box::new(Rtl8139::new(wire, card.mac))),
            NetworkModel::E1000 => Chip::E1000(Box::new(E1000::new(wire, card.mac))),
            NetworkModel::Virtio => Chip::Virtio(Virtio::new(Transport::Pci, VirtioNet::new(wire, card.mac))),
            NetworkModel::VirtioMmio => Chip::Virtio(Virtio::new(Transport::Mmio, VirtioNet::new(wire, card.mac))),
        };
        Nic { chip, queue: VecDeque::new(), retry: Time::NEVER }
    }

    /// How many frames it can take now.
    pub fn room(&self) -> usize {
        QUEUED_FRAMES - self.queue.len()
    }

    /// A frame arrives. It is dropped if there is no room, or if it has no header or is too long.
    pub fn receive(&mut self, context: &mut dyn Context, frame: &[u8]) {
        if self.room() > 0 && (ethernet::HEADER..=MAX_FRAME).contains(&frame.len()) {
            self.queue.push_back(ByteBuf::from(ethernet::padded(frame.to_vec())));
            self.deliver(context);
        }
    }

    fn deliver(&mut self, context: &mut dyn Context) {
        while self.queue.pop_front_if(|frame| self.chip.get_mut().receive(context, frame) == Reception::Done).is_some()
        {
        }
        self.retry = if self.queue.is_empty() { Time::NEVER } else { context.now() + RETRY };
    }
}

impl Device for Nic {
    fn pci(&self) -> Option<Identity> {
        self.chip.get().pci()
    }

    fn reset(&mut self, context: &mut dyn Context) {
        self.queue.clear();
        self.retry = Time::NEVER;
        self.chip.get_mut().reset(context);
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, size: u8) -> u64 {
        self.chip.get_mut().read(context, address, size)
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, size: u8, value: u64) {
        self.chip.get_mut().write(context, address, size, value);
        self.deliver(context);
    }

    fn config_written(&mut self, context: &mut dyn Context, offset: u8) {
        self.chip.get_mut().config_written(context, offset);
    }

    fn deadline(&self) -> Time {
        self.retry.min(self.chip.get().deadline())
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        if self.chip.get().deadline() <= context.now() {
            self.chip.get_mut().on_timer(context);
        }
        self.deliver(context);
    }

    fn check(&self, built: &Nic) -> Result<(), String> {
        require(self.queue.len() <= QUEUED_FRAMES, "too many frames are queued")?;
        let fits = |frame: &ByteBuf| (ethernet::MIN_FRAME..=MAX_FRAME).contains(&frame.len());
        require(self.queue.iter().all(fits), "a queued frame has an impossible length")?;
        match (&self.chip, &built.chip) {
            (Chip::Rtl8139(_), Chip::Rtl8139(_)) | (Chip::E1000(_), Chip::E1000(_)) => Ok(()),
            (Chip::Virtio(chip), Chip::Virtio(built)) => chip.check(built),
            _ => Err("it is another model of card".into()),
        }
    }
}

/// The 16-byte descriptor at `address`, as four little-endian words.
fn read_descriptor(context: &mut dyn Context, address: u64) -> [u32; 4] {
    let mut words = [[0; 4]; 4];
    context.dma_read(address, words.as_flattened_mut());
    words.map(u32::from_le_bytes)
}

fn join(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

/// `bits` if `condition` holds.
fn bits_if(condition: bool, bits: u32) -> u32 {
    if condition { bits } else { 0 }
}
