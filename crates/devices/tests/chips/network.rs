//! What Linux's drivers leave untried: the RTL8139's classic mode, legacy virtio, filters, and hostile rings.

use retake_devices::network::{NetworkCard, NetworkModel, Nic};
use retake_devices::{Context, Output, Time};

use crate::bench::Bench;
use crate::noise::Noise;

const MAC: [u8; 6] = [0x52, 0x54, 0, 0x12, 0x34, 0x56];
const RING: u64 = 0x1000;
const BUFFER: u64 = 0x8000;

fn card(model: NetworkModel) -> Bench<Nic> {
    let mut bench = Bench::new(Nic::new(0, NetworkCard { model, mac: MAC }));
    bench.wires.ram = vec![0; 64 << 10];
    bench
}

fn frame(destination: [u8; 6], fill: u8, length: usize) -> Vec<u8> {
    destination.into_iter().chain(std::iter::repeat(fill)).take(length).collect()
}

/// A TCP packet with FIN and PSH, and with none of its lengths and checksums filled in.
fn large_packet(payload: &[u8]) -> Vec<u8> {
    let ip = [0x45, 0, 0, 0, 0xff, 0xff, 0x40, 0, 64, 6, 0, 0, 10, 0, 2, 15, 10, 0, 2, 2];
    let tcp = [0, 1, 0, 2, 0xff, 0xff, 0xff, 0xf0, 0, 0, 0, 0, 0x50, 0x19, 1, 0, 0, 0, 0, 0];
    [&MAC[..], &MAC, &[8, 0], &ip, &tcp, payload].concat()
}

fn checksum_holds(bytes: &[u8]) -> bool {
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
    bytes.chunks(2).map(word).sum::<u64>() % 0xffff == 0
}

impl Bench<Nic> {
    fn arrive(&mut self, frame: &[u8]) {
        self.chip.receive(&mut self.wires, frame);
    }

    fn sent(&mut self) -> Vec<Vec<u8>> {
        let frame = |output| if let Output::Frame { card: 0, bytes } = output { bytes } else { panic!("{output:?}") };
        self.wires.outputs.drain(..).map(frame).collect()
    }

    /// Each is an offset in the first BAR, a size and a value.
    fn program(&mut self, writes: &[(u64, u8, u64)]) {
        writes.iter().for_each(|&(offset, size, value)| self.set(0, offset, size, value));
    }
}

fn classic(wrap: u64) -> Bench<Nic> {
    let mut bench = card(NetworkModel::Rtl8139);
    bench.program(&[(0x37, 1, 0x10), (0x30, 4, BUFFER), (0x37, 1, 0x0c), (0x44, 4, 0x0e | wrap), (0x3c, 2, 5)]);
    bench
}

fn c_plus() -> Bench<Nic> {
    let mut bench = card(NetworkModel::Rtl8139);
    bench.program(&[(0xe0, 2, 0x63), (0xe4, 4, RING), (0x20, 4, 2 * RING), (0x37, 1, 0x0c), (0x44, 4, 0x0e)]);
    bench
}

fn e1000() -> Bench<Nic> {
    let mut bench = card(NetworkModel::E1000);
    bench.program(&[(0x2800, 4, RING), (0x2808, 4, 128), (0x100, 4, 0x0400_8002), (0x5000, 4, 0x300)]);
    bench.program(&[(0x3800, 4, 2 * RING), (0x3808, 4, 128), (0x400, 4, 0x0a)]);
    bench
}

/// Queue 0 lies at `RING` and queue 1 at four times that, each with its available ring a page further on.
fn legacy_virtio() -> Bench<Nic> {
    let mut bench = card(NetworkModel::Virtio);
    bench.program(&[(18, 1, 3), (4, 4, 0x21), (14, 2, 0), (8, 4, 1), (14, 2, 1), (8, 4, 4), (18, 1, 7)]);
    bench
}

#[test]
fn a_slow_classic_driver_gets_every_frame_around_the_end_of_its_buffer() {
    for runs_over in [false, true] {
        let mut bench = classic(u64::from(runs_over) << 7);
        let frames: Vec<_> = (0..100).map(|index| frame(MAC, index, 60 + 14 * usize::from(index) + 1)).collect();
        frames.iter().for_each(|frame| bench.arrive(frame));
        assert!(bench.wires.pci_irq);
        let mut position = 0;
        for frame in &frames {
            assert_eq!(bench.get(0, 0x37, 1), 0x0c);
            let place =
                |offset| BUFFER as usize + if runs_over { position + offset } else { (position + offset) % 8192 };
            assert_eq!(bench.load(place(0)), (frame.len() as u32 + 4) << 16 | 0x4001);
            assert!((0..frame.len()).all(|offset| bench.wires.ram[place(4 + offset)] == frame[offset]));
            position = (position + frame.len() + 8).next_multiple_of(4) % 8192;
            bench.set(0, 0x38, 2, (position as u16).wrapping_sub(16).into());
        }
        assert_eq!(bench.get(0, 0x37, 1), 0x0d);
        bench.set(0, 0x3e, 2, 1);
        assert!(!bench.wires.pci_irq);
    }
}

#[test]
fn the_classic_mode_sends_and_its_timer_interrupts() {
    let mut bench = classic(0);
    bench.wires.dma_write(RING, &frame(MAC, 7, 100));
    bench.program(&[(0x24, 4, RING), (0x14, 4, 100)]);
    assert_eq!(bench.sent(), [frame(MAC, 7, 100)]);
    assert_eq!([bench.get(0, 0x14, 4), bench.get(0, 0x60, 2), bench.get(0, 0x3e, 2)], [0xa064, 0x200f, 4]);

    bench.program(&[(0x3c, 2, 0x4000), (0x48, 4, 0), (0x54, 4, 33_000)]);
    bench.pass(Time::from_micros(999));
    assert!(!bench.wires.pci_irq);
    bench.pass(Time::from_micros(1));
    assert!(bench.wires.pci_irq);
}

#[test]
fn filters_pass_only_what_was_asked_for() {
    let (group, other_group) = ([1, 0, 0x5e, 0, 0, 1], [1, 0, 0x5e, 0, 0, 0xfb]);
    let destinations = [(MAC, true), ([0xff; 6], true), ([2; 6], false), (group, true), (other_group, false)];
    for (destination, wanted) in destinations {
        // The group's CRC is 0x7fa32d9b, and the top twelve bits of its address are 0x010.
        let (mut realtek, mut intel) = (classic(0), e1000());
        realtek.set(0, 0x08, 4, 1 << 31);
        intel.program(&[(0x5200, 4, 1 << 16), (0x2818, 4, 1)]);
        [&mut realtek, &mut intel].into_iter().for_each(|bench| bench.arrive(&frame(destination, 0, 60)));
        assert_eq!((realtek.get(0, 0x3a, 2) != 0, intel.get(0, 0x2810, 4) != 0), (wanted, wanted), "{destination:x?}");
    }
}

#[test]
fn a_frame_waits_for_a_descriptor_and_loses_its_tag() {
    let tagged = [&MAC[..], &MAC, &[0x81, 0, 0x12, 0x34], &[9; 84]].concat();
    let (mut realtek, mut intel) = (c_plus(), e1000());
    intel.set(0, 0, 4, 1 << 30);
    [&mut realtek, &mut intel].into_iter().for_each(|bench| bench.arrive(&tagged));
    realtek.store(RING, &[0xc000_0600, 0, BUFFER as u32, 0]);
    realtek.pass(Time::from_millis(1));
    assert_eq!([realtek.load(0x1000), realtek.load(0x1004)], [0x7200_0064, 0x1_3412]);
    intel.store(RING, &[BUFFER as u32]);
    intel.set(0, 0x2818, 4, 1);
    assert_eq!([intel.load(0x1008), intel.load(0x100c)], [96, 0x1234_000f]);
    for bench in [realtek, intel] {
        assert_eq!(bench.wires.ram[BUFFER as usize..][..96], [&tagged[..12], &tagged[16..]].concat());
    }
}

#[test]
fn every_card_cuts_a_large_packet_into_sound_segments() {
    let payload: Vec<u8> = (0..2501).map(|index| (index % 251) as u8).collect();
    let (packet, buffer) = (large_packet(&payload), BUFFER as u32);
    let length = packet.len() as u32;
    let mut cards = [c_plus(), e1000(), legacy_virtio()];
    cards.iter_mut().for_each(|bench| bench.wires.dma_write(BUFFER, &packet));
    let [realtek, intel, virtio] = &mut cards;
    realtek.store(2 * RING, &[0xf800_0000 | 1000 << 16 | length, 0, buffer, 0]);
    realtek.set(0, 0xd9, 1, 0x40);
    intel.store(2 * RING, &[0x21_180e, 0x3222, 0x2700_0000 | 2501, 1000 << 16 | 54 << 8]);
    intel.store(2 * RING + 16, &[buffer, 0, 0x2d10_0000 | length, 0x300]);
    intel.set(0, 0x3818, 4, 2);
    virtio.wires.dma_write(BUFFER - 10, &[1, 1, 54, 0, 0xe8, 3, 34, 0, 16, 0]);
    virtio.store(4 * RING, &[buffer - 10, 0, length + 10, 0]);
    virtio.store(5 * RING, &[1 << 16]);
    virtio.set(0, 16, 2, 1);
    for mut bench in cards {
        let segments = bench.sent();
        assert_eq!(segments.iter().flat_map(|segment| segment[54..].to_vec()).collect::<Vec<_>>(), payload);
        for (index, segment) in (0..).zip(&segments) {
            let field = |offset: usize| u16::from_be_bytes([segment[offset], segment[offset + 1]]);
            assert_eq!([field(16), field(18)], [segment.len() as u16 - 14, 0xffff_u16.wrapping_add(index)]);
            assert_eq!(segment[38..42], 0xffff_fff0_u32.wrapping_add(1000 * u32::from(index)).to_be_bytes());
            assert_eq!(segment[47], if index == 2 { 0x19 } else { 0x10 });
            let pseudo = [&[0, 6][..], &(field(16) - 20).to_be_bytes(), &segment[26..]].concat();
            assert!(checksum_holds(&segment[14..34]) && checksum_holds(&pseudo));
        }
    }
}

#[test]
fn a_wrong_checksum_is_reported() {
    let mut packet = large_packet(&[1; 20]);
    packet[17] = 60;
    let (mut realtek, mut intel) = (c_plus(), e1000());
    realtek.store(RING, &[0xc000_0600, 0, BUFFER as u32, 0]);
    intel.set(0, 0x2818, 4, 1);
    [&mut realtek, &mut intel].into_iter().for_each(|bench| bench.arrive(&packet));
    assert_eq!([realtek.load(0x1000) & 0x3_e000, intel.load(0x100c)], [0x1_a000, 0x6063]);
}

#[test]
fn legacy_virtio_has_the_short_header() {
    let mut bench = legacy_virtio();
    bench.arrive(&frame(MAC, 5, 20));
    bench.store(RING, &[BUFFER as u32, 0, 1524, 2]);
    bench.store(2 * RING, &[1 << 16]);
    bench.set(0, 16, 2, 0);
    assert_eq!([bench.load(0x3000), bench.load(0x3008)], [1 << 16, 70]);
    assert_eq!(bench.wires.ram[BUFFER as usize + 10..][..20], frame(MAC, 5, 20));
    assert!(bench.wires.pci_irq);
}

#[test]
fn a_ring_that_never_empties_is_sent_a_burst_at_a_time() {
    let mut bench = c_plus();
    // Beyond RAM, every descriptor belongs to the card however often it is handed back.
    bench.program(&[(0x20, 4, 0xffff_0000), (0xd9, 1, 0x40)]);
    for _ in 0..3 {
        assert_eq!(retake_devices::Device::deadline(&bench.chip), bench.wires.now + Time::from_micros(200));
        bench.pass(Time::from_micros(200));
    }
    bench.set(0, 0x37, 1, 0x10);
    bench.pass(Time::from_micros(200));
    assert_eq!(retake_devices::Device::deadline(&bench.chip), Time::NEVER);
}

#[test]
fn no_guest_and_no_frame_makes_a_card_fail() {
    let realtek: Vec<_> = (0..0x60).chain(0xd8..0x100).chain([0xd9; 20]).map(|offset| (0, offset)).collect();
    let rings = [0x2800, 0x2804, 0x2808, 0x2810, 0x2818, 0x3800, 0x3804, 0x3808, 0x3810, 0x3818, 0x3818, 0x3818];
    let others = [0, 0x10, 0x14, 0x20, 0x38, 0xc8, 0x100, 0x400, 0x5400, 0x1_ffff];
    let intel: Vec<_> = rings.into_iter().chain(others).map(|offset| (0, offset)).chain([(1, 0), (1, 4)]).collect();
    let virtio: Vec<_> = [4, 8, 14, 16, 16, 16, 16, 19, 127].map(|offset| (0, offset)).into();
    let cards: [(fn() -> _, _); 4] =
        [(|| classic(0), &realtek), (c_plus, &realtek), (e1000, &intel), (legacy_virtio, &virtio)];
    for (number, (start, registers)) in cards.into_iter().enumerate() {
        let (mut noise, mut sent) = (Noise(1), 0);
        for _ in 0..150 {
            let mut bench = start();
            (0..BUFFER).step_by(4).for_each(|address| bench.store(address, &[noise.word()]));
            // Virtio stops at the first broken chain, so each of its queues starts with a whole one.
            for (queue, flags) in [(RING, 2), (4 * RING, 0)].into_iter().filter(|_| registers == &virtio) {
                bench.store(queue, &[noise.word(), 0, noise.word(), flags]);
                bench.store(queue + RING, &[noise.pick(&[1, 2, 9]) << 16, 0]);
                bench.set(0, 16, 2, queue / (4 * RING));
            }
            for _ in 0..60 {
                let mut packet = large_packet(&[0; 9000]);
                (0..3).for_each(|_| packet[12 + noise.below(44) as usize] = noise.word() as u8);
                bench.wires.dma_write(noise.word().into(), &packet[..100]);
                bench.arrive(&packet[..noise.pick(&[0, 13, 14, 40, 60, 1514, 9000])]);
                noise.poke(&mut bench, registers);
                sent += bench.sent().iter().inspect(|frame| assert!((14..=16384).contains(&frame.len()))).count();
            }
        }
        assert!(sent > 0, "the noise never reached the transmitter of card {number}");
    }
}
