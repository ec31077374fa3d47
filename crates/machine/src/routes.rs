//! Which device answers which address. This is a cache of what the configuration spaces say.

use retake_devices::pci::Bar;
use retake_devices::{Address, Space, Window};
use retake_engine::Region;

use crate::slot::{Placement, Slot};

const PORTS: usize = 1 << 16;
const NO_ROUTE: u16 = u16::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Route {
    pub slot: usize,
    pub window: Window,
    bar: Option<u8>,
}

impl Route {
    /// Whether the device takes an access of this size whole. If not, the bus splits it into bytes.
    #[inline]
    pub fn takes(&self, size: u8) -> bool {
        size == 1 || !self.window.byte_wide && size.is_power_of_two()
    }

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
            if let Some(Placement { base, length, .. }) = slot.placement {
                routes.push(Route { slot: index, window: Window::memory(base, length), bar: Some(0) });
            }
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

/// Where the devices' own memory appears.
pub fn device_memory(slots: &[Slot]) -> impl Iterator<Item = Region> {
    slots.iter().flat_map(|slot| {
        enabled_bars(slot).filter(|(_, bar, _)| matches!(bar, Bar::OwnMemory(_))).map(|(_, bar, start)| {
            let length = u64::from(bar.size()).min(slot.memory.len() as u64);
            Region { start, length, ram_offset: slot.memory.start, writable: true }
        })
    })
}
