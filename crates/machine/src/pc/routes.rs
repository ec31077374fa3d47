//! Which device answers which address. This is a cache of what the configuration spaces say.

use retake_devices::chipset::HostBridge;
use retake_devices::pci::Bar;
use retake_devices::{Address, Space, Window};
use retake_engine::Region;

use super::catalog::HOST_BRIDGE;
use super::layout::Layout;
use crate::slot::Slot;

const PORTS: usize = 1 << 16;
const NO_ROUTE: u16 = u16::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Route {
    pub slot: usize,
    pub window: Window,
    bar: Option<u8>,
}

impl Route {
    #[inline]
    pub fn address(&self, address: u64) -> Address {
        match (self.bar, self.window.space) {
            (Some(index), _) => Address::Bar { index, offset: address - self.window.base },
            (None, Space::Port) => Address::Port(address as u16),
            (None, Space::Memory) => Address::Memory(address),
        }
    }
}

/// Where windows overlap, the earlier slot answers.
#[derive(Default)]
pub struct Routes {
    routes: Vec<Route>,
    by_port: Vec<u16>,
}

impl Routes {
    #[inline]
    pub fn find(&self, space: Space, address: u64) -> Option<Route> {
        let holds = |window: Window| window.space == space && address.wrapping_sub(window.base) < window.length;
        match space {
            Space::Port => self.routes.get(usize::from(*self.by_port.get(address as usize)?)).copied(),
            Space::Memory => self.routes.iter().find(|route| holds(route.window)).copied(),
        }
    }

    pub fn rebuild(&mut self, slots: &[Slot]) {
        let mut routes = Vec::new();
        for (index, slot) in slots.iter().enumerate() {
            let windows = slot.device.windows(&slot.wiring.config);
            routes.extend(windows.into_iter().map(|window| Route { slot: index, window, bar: None }));
            for (number, bar, base) in enabled_bars(slot) {
                let space = if matches!(bar, Bar::Ports(_)) { Space::Port } else { Space::Memory };
                let window = Window { space, base, length: bar.size().into(), byte_wide: false };
                routes.push(Route { slot: index, window, bar: Some(number) });
            }
        }
        if routes == self.routes {
            return;
        }
        self.by_port = vec![NO_ROUTE; PORTS];
        for (index, Route { window, .. }) in routes.iter().enumerate().rev() {
            if window.space == Space::Port {
                let ports = self.by_port.iter_mut().skip(window.base as usize).take(window.length as usize);
                ports.for_each(|port| *port = index as u16);
            }
        }
        self.routes = routes;
    }
}

fn enabled_bars(slot: &Slot) -> impl Iterator<Item = (u8, Bar, u64)> {
    let bars = (0..).zip(slot.pci.iter().flat_map(|function| function.identity.bars));
    bars.filter_map(|(number, bar)| Some((number, bar, slot.wiring.config.bar_address(number, bar)?)))
}

/// Where the machine's pages appear.
pub fn memory_map(layout: &Layout, slots: &[Slot]) -> Vec<Region> {
    let mut regions = layout.fixed_regions();
    for shadow in HostBridge::shadows(&slots[HOST_BRIDGE].wiring.config) {
        let offset = if shadow.reads_ram { Some(shadow.base as usize) } else { layout.firmware_alias(shadow.base) };
        let Some(ram_offset) = offset else { continue };
        let writable = shadow.reads_ram && shadow.writes_ram;
        let continues = |last: &Region| {
            (last.start + last.length, last.ram_offset + last.length as usize, last.writable)
                == (shadow.base, ram_offset, writable)
        };
        match regions.last_mut() {
            Some(last) if continues(last) => last.length += shadow.length,
            _ => regions.push(Region { start: shadow.base, length: shadow.length, ram_offset, writable }),
        }
    }
    for slot in slots {
        for (_, bar, start) in enabled_bars(slot).filter(|(_, bar, _)| matches!(bar, Bar::OwnMemory(_))) {
            let length = u64::from(bar.size()).min(slot.memory.len() as u64);
            regions.push(Region { start, length, ram_offset: slot.memory.start, writable: true });
        }
    }
    regions
}
