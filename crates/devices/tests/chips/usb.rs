use retake_devices::pci::ConfigSpace;
use retake_devices::usb::Uhci;
use retake_devices::{Context, Device, Time};

use crate::bench::{Bench, noise};

const COMMAND: u64 = 0x00;
const STATUS: u64 = 0x02;
const PORT: u64 = 0x10;
const QUEUE: u32 = 0x1000;
const DESCRIPTOR: u32 = 0x1010;
const BUFFER: u32 = 0x1100;
const SETUP: u32 = 0x2d;
const IN: u32 = 0x69;
const OUT: u32 = 0xe1;
const TIMEOUT: u32 = 1 << 18;
const NAK: u32 = 1 << 19;
const BABBLE: u32 = 1 << 20;
const STALLED: u32 = 1 << 22;
const ACTIVE: u32 = 1 << 23;

type Controller = Bench<Uhci>;

impl Controller {
    /// Every frame leads to one queue, which is linked to itself.
    fn running() -> Controller {
        let mut usb = Bench::new(Uhci::new(true));
        usb.wires.config = ConfigSpace::at_reset(&usb.chip.pci().unwrap());
        usb.wires.ram = (QUEUE | 2).to_le_bytes().repeat(0x800);
        usb.store(QUEUE.into(), &[QUEUE | 2, 1]);
        assert_eq!([PORT, PORT + 2].map(|port| usb.register(port)), [0x83, 0x80]);
        [(PORT, 0x200), (PORT, 0), (PORT, 6), (0x04, 0xf), (COMMAND, 1)]
            .iter()
            .for_each(|&(at, value)| usb.set_register(at, value));
        usb
    }

    fn configured() -> Controller {
        let mut usb = Controller::running();
        usb.request(0, [0x00, 5, 9, 0, 0, 0, 0, 0]).unwrap();
        usb.request(9, [0x00, 9, 1, 0, 0, 0, 0, 0]).unwrap();
        usb
    }

    fn register(&mut self, offset: u64) -> u64 {
        self.get(4, offset, 2)
    }

    fn set_register(&mut self, offset: u64, value: u64) {
        self.set(4, offset, 2, value);
    }

    /// Gives a descriptor three frames. Returns its packet, or its status bits.
    fn transact(&mut self, pid: u32, (address, endpoint): (u32, u32), length: u32) -> Result<Vec<u8>, u32> {
        let token = length.wrapping_sub(1) << 21 | endpoint << 15 | address << 8 | pid;
        self.store(DESCRIPTOR.into(), &[1, ACTIVE | 1 << 24 | 3 << 27, token, BUFFER]);
        self.store((QUEUE + 4).into(), &[DESCRIPTOR]);
        self.set_register(STATUS, 0x1f);
        self.pass(Time::from_millis(3));
        let status = self.load(DESCRIPTOR as usize + 4);
        match status & 0xfe_0000 {
            0 => Ok(self.wires.ram[BUFFER as usize..][..(status as usize + 1) & 0x7ff].into()),
            bits => Err(bits),
        }
    }

    fn request(&mut self, address: u32, setup: [u8; 8]) -> Result<Vec<u8>, u32> {
        self.wires.dma_write(BUFFER.into(), &setup);
        self.transact(SETUP, (address, 0), 8)?;
        let answer = self.transact(IN, (address, 0), 64)?;
        if setup[0] & 0x80 != 0 {
            self.transact(OUT, (address, 0), 0)?;
        }
        Ok(answer)
    }

    fn report(&mut self) -> Result<Vec<u8>, u32> {
        self.transact(IN, (9, 1), 8)
    }
}

#[test]
fn the_tablet_answers_at_its_address_and_stalls_what_it_lacks() {
    let mut usb = Controller::configured();
    assert!(usb.wires.pci_irq && usb.register(STATUS) == 1);
    assert_eq!(usb.request(9, [0x80, 6, 0, 1, 0, 0, 8, 0]).unwrap(), [18, 1, 0x10, 1, 0, 0, 0, 64]);
    let configuration = usb.request(9, [0x80, 6, 0, 2, 0, 0, 255, 0]).unwrap();
    assert_eq!(usize::from(configuration[2]), configuration.len());
    assert_eq!(usb.request(9, [0x81, 6, 0, 0x22, 0, 0, 255, 0]).unwrap().len(), configuration[25].into());
    assert_eq!(usb.request(9, [0x80, 6, 0, 6, 0, 0, 10, 0]), Err(STALLED));
    assert_eq!(usb.register(STATUS), 3);
    assert_eq!(usb.request(0, [0x80, 6, 0, 1, 0, 0, 8, 0]), Err(STALLED | TIMEOUT));
}

#[test]
fn motion_is_merged_but_clicks_keep_their_place() {
    let mut usb = Controller::configured();
    assert_eq!(usb.chip.pen(), None);
    assert_eq!((usb.report(), usb.wires.pci_irq), (Err(ACTIVE | NAK), false));
    for (x, wheel, buttons) in [(1, 0, 0), (2, 0, 0), (3, 0, 1), (4, 0, 1), (5, 1, 0), (0xffff, 0, 0)] {
        usb.chip.point(&mut usb.wires, (x, 0x102), wheel, buttons);
    }
    let reports: Vec<_> = std::iter::from_fn(|| usb.report().ok()).collect();
    let expected =
        [[0, 2, 0, 2, 1, 0], [1, 3, 0, 2, 1, 0], [1, 4, 0, 2, 1, 0], [0, 5, 0, 2, 1, 0xff], [0, 0xff, 0x7f, 2, 1, 0]];
    assert_eq!(reports, expected);
    assert_eq!(usb.chip.pen(), Some(((0x7fff, 0x102), 0)));
    usb.chip.point(&mut usb.wires, (0, 0), 0, 0);
    assert_eq!(usb.transact(IN, (9, 1), 4), Err(STALLED | BABBLE));
}

#[test]
fn the_pen_wakes_a_suspended_bus() {
    let mut usb = Controller::configured();
    usb.request(9, [0x00, 3, 1, 0, 0, 0, 0, 0]).unwrap();
    [(PORT, 0x1004), (COMMAND, 8), (STATUS, 0x1f)].iter().for_each(|&(at, value)| usb.set_register(at, value));
    assert!(!usb.wires.pci_irq);
    usb.chip.point(&mut usb.wires, (1, 1), 0, 0);
    assert_eq!((usb.wires.pci_irq, usb.register(STATUS), usb.register(PORT)), (true, 0x24, 0x10c5));
}

#[test]
fn a_malformed_descriptor_halts_the_controller() {
    let mut usb = Controller::running();
    assert_eq!(usb.transact(0x12, (0, 0), 8), Err(ACTIVE));
    assert_eq!(
        (usb.wires.pci_irq, usb.register(STATUS), usb.register(COMMAND), usb.register(0x06)),
        (true, 0x30, 0, 1)
    );
}

#[test]
fn every_frame_of_a_tangled_schedule_ends() {
    let (mut usb, mut random) = (Controller::configured(), noise());
    for frame in 1..2000 {
        for descriptor in (QUEUE..QUEUE + 0x80).step_by(16) {
            let [link, element] = [0; 2].map(|_| QUEUE | random() as u32 & 0x7e);
            let token = random() as u32 & 0x1e0_8900 | [SETUP, IN, OUT][random() as usize % 3];
            let buffer = if frame % 2 == 0 { link } else { random() as u32 };
            usb.store(
                descriptor.into(),
                &[link, if random().is_multiple_of(2) { element } else { random() as u32 }, token, buffer],
            );
        }
        let before = usb.register(0x06);
        usb.set_register(COMMAND, 1);
        usb.pass(Time::from_millis(1));
        assert_eq!(usb.register(0x06), (before + 1) & 0x7ff);
    }
}
