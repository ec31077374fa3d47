//! Arm's generic interrupt controller, version 2: a distributor with 96 shared interrupts, and up to eight processors'
//! interfaces.
//!
//! It has neither the security nor the virtualization extensions, and signals both groups as IRQ.

use serde::{Deserialize, Serialize};

use crate::require;

pub const MAX_PROCESSORS: usize = 8;
pub const FIRST_PPI: usize = 16;
pub const FIRST_SPI: usize = 32;
const BANKS: usize = 4;
const INTERRUPTS: usize = 32 * BANKS;
const SGIS: u32 = 0xffff;
const SPURIOUS: u32 = 1023;
/// The interrupt is of group 1, which this interface is not set to acknowledge.
const OTHER_GROUP: u32 = 1022;
const IDLE_PRIORITY: u8 = 0xff;

pub mod distributor {
    pub const CTLR: u64 = 0x000;
    pub const TYPER: u64 = 0x004;
    pub const IIDR: u64 = 0x008;
    pub const IGROUPR: u64 = 0x080;
    pub const ISENABLER: u64 = 0x100;
    pub const ICENABLER: u64 = 0x180;
    pub const ISPENDR: u64 = 0x200;
    pub const ICPENDR: u64 = 0x280;
    pub const ISACTIVER: u64 = 0x300;
    pub const ICACTIVER: u64 = 0x380;
    pub const IPRIORITYR: u64 = 0x400;
    pub const ITARGETSR: u64 = 0x800;
    pub const ICFGR: u64 = 0xc00;
    pub const SGIR: u64 = 0xf00;
    pub const CPENDSGIR: u64 = 0xf10;
    pub const SPENDSGIR: u64 = 0xf20;
    pub(super) const SPENDSGIR_END: u64 = 0xf30;
    pub const ICPIDR2: u64 = 0xfe8;
}

pub mod interface {
    pub const CTLR: u64 = 0x00;
    pub const PMR: u64 = 0x04;
    pub const BPR: u64 = 0x08;
    pub const IAR: u64 = 0x0c;
    pub const EOIR: u64 = 0x10;
    pub const RPR: u64 = 0x14;
    pub const HPPIR: u64 = 0x18;
    pub const ABPR: u64 = 0x1c;
    pub const APR: u64 = 0xd0;
    pub(super) const APR_END: u64 = 0xe0;
    pub const IIDR: u64 = 0xfc;
    pub const DIR: u64 = 0x1000;
}

const IMPLEMENTER_ARM: u32 = 0x43b;
const ARCHITECTURE_VERSION: u32 = 2;
const CTLR_GROUPS: u8 = 0x03;
const CTLR_ACK_CTL: u16 = 1 << 2;
const CTLR_CBPR: u16 = 1 << 4;
const CTLR_EOI_MODE: u16 = 1 << 9;

/// Thirty-two interrupts, with a bit for each in a word.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Bank {
    group_1: u32,
    enabled: u32,
    edge_triggered: u32,
    levels: u32,
    /// Made pending by an edge or by software.
    latched: u32,
    active: u32,
    priorities: [u8; 32],
    targets: [u8; 32],
}

impl Bank {
    fn pending(&self) -> u32 {
        self.latched | self.levels & !self.edge_triggered
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Interface {
    /// Its own SGIs and PPIs.
    bank: Bank,
    /// The processors from which each SGI is pending.
    senders: [u8; FIRST_PPI],
    control: u16,
    priority_mask: u8,
    /// Of each group, as it counts for group 0.
    binary_points: [u8; 2],
    /// A bit for each even group priority that is being served.
    active_priorities: u128,
}

impl Interface {
    fn running_priority(&self) -> u8 {
        u8::try_from(2 * self.active_priorities.trailing_zeros()).unwrap_or(IDLE_PRIORITY)
    }

    fn set_senders(&mut self, sgi: usize, senders: u8) {
        self.senders[sgi] = senders;
        set_bit(&mut self.bank.latched, sgi, senders != 0);
    }
}

/// The best of the interrupts that are pending for a processor.
#[derive(Clone, Copy)]
struct Candidate {
    id: usize,
    priority: u8,
    group_1: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Gic {
    control: u8,
    shared: [Bank; BANKS - 1],
    interfaces: Vec<Interface>,
}

fn set_bit(word: &mut u32, id: usize, on: bool) {
    *word = *word & !(1 << (id % 32)) | u32::from(on) << (id % 32);
}

/// A processor is named by its index, and one that the controller was not built for panics.
impl Gic {
    pub fn new(processors: usize) -> Gic {
        let bank = Bank { enabled: SGIS, edge_triggered: SGIS, ..Bank::default() };
        let interfaces = vec![Interface { bank, ..Interface::default() }; processors.min(MAX_PROCESSORS)];
        Gic { control: 0, shared: Default::default(), interfaces }
    }

    pub fn check(&self, built: &Gic) -> Result<(), String> {
        require(self.interfaces.len() == built.interfaces.len(), "it is for another number of processors")
    }

    /// Drives the input of a processor's PPI, or of an SPI.
    pub fn set_level(&mut self, cpu: usize, id: usize, level: bool) {
        let Some(bank) = self.bank_mut(cpu, id / 32) else { return };
        let before = bank.levels;
        set_bit(&mut bank.levels, id, level);
        bank.latched |= bank.levels & !before & bank.edge_triggered;
    }

    /// Whether a processor's IRQ line is raised.
    #[inline]
    pub fn interrupts(&self, cpu: usize) -> bool {
        self.signalled(cpu).is_some()
    }

    fn bank(&self, cpu: usize, number: usize) -> Option<&Bank> {
        number.checked_sub(1).map_or(Some(&self.interfaces[cpu].bank), |shared| self.shared.get(shared))
    }

    fn bank_mut(&mut self, cpu: usize, number: usize) -> Option<&mut Bank> {
        number.checked_sub(1).map_or(Some(&mut self.interfaces[cpu].bank), |shared| self.shared.get_mut(shared))
    }

    fn all_processors(&self) -> u8 {
        ((1u16 << self.interfaces.len()) - 1) as u8
    }

    #[inline]
    fn candidate(&self, cpu: usize) -> Option<Candidate> {
        let mut best: Option<Candidate> = None;
        let groups = self.control & self.interfaces[cpu].control as u8;
        for (number, bank) in std::iter::once(&self.interfaces[cpu].bank).chain(&self.shared).enumerate() {
            let mut ready = bank.pending() & bank.enabled & !bank.active;
            while ready != 0 {
                let bit = ready.trailing_zeros() as usize;
                ready &= ready - 1;
                let (priority, group_1) = (bank.priorities[bit], bank.group_1 >> bit & 1 != 0);
                let targeted = number == 0 || self.interfaces.len() == 1 || bank.targets[bit] >> cpu & 1 != 0;
                if targeted && groups >> u8::from(group_1) & 1 != 0 && best.is_none_or(|best| priority < best.priority)
                {
                    best = Some(Candidate { id: 32 * number + bit, priority, group_1 });
                }
            }
        }
        best
    }

    /// The candidate with its group priority, if that lets it interrupt.
    #[inline]
    fn signalled(&self, cpu: usize) -> Option<(Candidate, u8)> {
        let (candidate, interface) = (self.candidate(cpu)?, &self.interfaces[cpu]);
        let point = interface.binary_points[usize::from(candidate.group_1 && interface.control & CTLR_CBPR == 0)];
        let group_priority = candidate.priority & 0xfe << (point % 8);
        let preempts = candidate.priority < interface.priority_mask && group_priority < interface.running_priority();
        preempts.then_some((candidate, group_priority))
    }

    /// As IAR and HPPIR name an interrupt: an SGI comes with its lowest sender.
    fn identify(&self, cpu: usize, candidate: Candidate) -> u32 {
        let interface = &self.interfaces[cpu];
        if candidate.group_1 && interface.control & CTLR_ACK_CTL == 0 {
            return OTHER_GROUP;
        }
        candidate.id as u32 | interface.senders.get(candidate.id).map_or(0, |set| (set.trailing_zeros() % 8) << 10)
    }

    fn acknowledge(&mut self, cpu: usize) -> u32 {
        let Some((candidate, group_priority)) = self.signalled(cpu) else { return SPURIOUS };
        let (name, id) = (self.identify(cpu, candidate), candidate.id);
        let Some(bank) = self.bank_mut(cpu, id / 32).filter(|_| name != OTHER_GROUP) else { return name };
        set_bit(&mut bank.active, id, true);
        set_bit(&mut bank.latched, id, false);
        let interface = &mut self.interfaces[cpu];
        interface.active_priorities |= 1 << (group_priority / 2);
        if let Some(&senders) = interface.senders.get(id) {
            interface.set_senders(id, senders & senders.wrapping_sub(1));
        }
        name
    }

    fn deactivate(&mut self, cpu: usize, id: usize) {
        if let Some(bank) = self.bank_mut(cpu, id / 32) {
            set_bit(&mut bank.active, id, false);
        }
    }

    pub fn read_interface(&mut self, cpu: usize, offset: u64) -> u32 {
        use interface::*;
        let interface = &self.interfaces[cpu];
        match offset {
            CTLR => interface.control.into(),
            PMR => interface.priority_mask.into(),
            BPR => interface.binary_points[0].into(),
            IAR => self.acknowledge(cpu),
            RPR => interface.running_priority().into(),
            HPPIR => self.candidate(cpu).map_or(SPURIOUS, |candidate| self.identify(cpu, candidate)),
            ABPR => u32::from(interface.binary_points[1]) + 1,
            APR..APR_END => (interface.active_priorities >> (8 * (offset - APR))) as u32,
            IIDR => ARCHITECTURE_VERSION << 16 | IMPLEMENTER_ARM,
            _ => 0,
        }
    }

    pub fn write_interface(&mut self, cpu: usize, offset: u64, value: u32) {
        use interface::*;
        let (interface, id) = (&mut self.interfaces[cpu], (value & SPURIOUS) as usize);
        match offset {
            CTLR => interface.control = value as u16 & 0x3ff,
            PMR => interface.priority_mask = value as u8,
            BPR => interface.binary_points[0] = value as u8 % 8,
            EOIR if id < INTERRUPTS => {
                interface.active_priorities &= interface.active_priorities.wrapping_sub(1);
                if interface.control & CTLR_EOI_MODE == 0 {
                    self.deactivate(cpu, id);
                }
            }
            ABPR => interface.binary_points[1] = (value as u8 % 8).saturating_sub(1),
            APR..APR_END => {
                let shift = 8 * (offset - APR);
                interface.active_priorities &= !(u128::from(u32::MAX) << shift);
                interface.active_priorities |= u128::from(value) << shift;
            }
            DIR => self.deactivate(cpu, id),
            _ => {}
        }
    }

    pub fn read_distributor(&self, cpu: usize, offset: u64, size: u8) -> u32 {
        (0..u64::from(size.min(4))).map(|byte| u32::from(self.read_byte(cpu, offset + byte)) << (8 * byte)).sum()
    }

    pub fn write_distributor(&mut self, cpu: usize, offset: u64, size: u8, value: u32) {
        if offset == distributor::SGIR {
            return self.send_sgi(cpu, value);
        }
        for (offset, byte) in (offset..).zip(value.to_le_bytes()).take(size.into()) {
            self.write_byte(cpu, offset, byte);
        }
    }

    fn send_sgi(&mut self, sender: usize, value: u32) {
        let [sgi, _, list, filter] = value.to_le_bytes();
        let (sgi, targets) = (usize::from(sgi % 16), [list, !(1 << sender), 1 << sender, 0][usize::from(filter % 4)]);
        for (_, interface) in self.interfaces.iter_mut().enumerate().filter(|(cpu, _)| targets >> cpu & 1 != 0) {
            interface.set_senders(sgi, interface.senders[sgi] | 1 << sender);
        }
    }

    fn read_byte(&self, cpu: usize, offset: u64) -> u8 {
        use distributor::*;
        let of_word = |word: u32| word.to_le_bytes()[offset as usize % 4];
        let Some((first, bank)) = first_interrupt(offset).and_then(|id| Some((id, self.bank(cpu, id / 32)?))) else {
            return match offset & !3 {
                CTLR => of_word(self.control.into()),
                TYPER => of_word(((self.interfaces.len() - 1) << 5 | (BANKS - 1)) as u32),
                IIDR => of_word(IMPLEMENTER_ARM),
                CPENDSGIR..SPENDSGIR_END => self.interfaces[cpu].senders[offset as usize % FIRST_PPI],
                ICPIDR2 => of_word(ARCHITECTURE_VERSION << 4),
                _ => 0,
            };
        };
        match offset {
            ..ISENABLER => of_word(bank.group_1),
            ISENABLER..ISPENDR => of_word(bank.enabled),
            ISPENDR..ISACTIVER => of_word(bank.pending()),
            ISACTIVER..IPRIORITYR => of_word(bank.active),
            IPRIORITYR..ITARGETSR => bank.priorities[first % 32],
            // A lone processor gets every interrupt, and has no targets.
            ITARGETSR..ICFGR if self.interfaces.len() == 1 => 0,
            ITARGETSR..ICFGR if first < FIRST_SPI => 1 << cpu,
            ITARGETSR..ICFGR => bank.targets[first % 32],
            ICFGR.. => {
                (0..4).map(|nth| (bank.edge_triggered >> (first % 32 + nth) & 1) << (2 * nth + 1)).sum::<u32>() as u8
            }
        }
    }

    fn write_byte(&mut self, cpu: usize, offset: u64, byte: u8) {
        use distributor::*;
        let (processors, sgi) = (self.all_processors(), offset as usize % FIRST_PPI);
        let Some((first, bank)) = first_interrupt(offset).and_then(|id| Some((id, self.bank_mut(cpu, id / 32)?)))
        else {
            let interface = &mut self.interfaces[cpu];
            return match offset {
                CTLR => self.control = byte & CTLR_GROUPS,
                CPENDSGIR..SPENDSGIR => interface.set_senders(sgi, interface.senders[sgi] & !byte),
                SPENDSGIR..SPENDSGIR_END => interface.set_senders(sgi, interface.senders[sgi] | byte & processors),
                _ => {}
            };
        };
        let bits = u32::from(byte) << (first % 32);
        match offset {
            ..ISENABLER => bank.group_1 = bank.group_1 & !(0xff << (first % 32)) | bits,
            // An SGI is always enabled and edge-triggered, and is pending by its senders.
            ISENABLER..ISACTIVER | ICFGR.. if first < FIRST_PPI => {}
            ISENABLER..ICENABLER => bank.enabled |= bits,
            ICENABLER..ISPENDR => bank.enabled &= !bits,
            ISPENDR..ICPENDR => bank.latched |= bits,
            ICPENDR..ISACTIVER => bank.latched &= !bits,
            ISACTIVER..ICACTIVER => bank.active |= bits,
            ICACTIVER..IPRIORITYR => bank.active &= !bits,
            IPRIORITYR..ITARGETSR => bank.priorities[first % 32] = byte,
            ITARGETSR..ICFGR if first < FIRST_SPI => {}
            ITARGETSR..ICFGR => bank.targets[first % 32] = byte & processors,
            ICFGR.. => {
                (0..4).for_each(|nth| set_bit(&mut bank.edge_triggered, first + nth, byte >> (2 * nth) & 2 != 0))
            }
        }
    }
}

/// The first of the interrupts that a byte of the distributor describes.
fn first_interrupt(offset: u64) -> Option<usize> {
    use distributor::*;
    let first = match offset {
        IGROUPR..IPRIORITYR => offset % 0x80 * 8,
        IPRIORITYR..ICFGR => offset % 0x400,
        ICFGR..SGIR => (offset - ICFGR) * 4,
        _ => return None,
    };
    Some(first as usize)
}
