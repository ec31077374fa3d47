use retake_devices::gic::{Gic, distributor as gicd, interface as gicc};

const SPURIOUS: u32 = 1023;

/// With every interrupt enabled, for the first processor, and nothing masked.
fn open(processors: usize) -> Gic {
    let mut gic = Gic::new(processors);
    gic.write_distributor(0, gicd::CTLR, 4, 1);
    (0..128).for_each(|id| gic.write_distributor(0, gicd::ITARGETSR + id, 1, 1));
    for cpu in 0..processors {
        (0..4).for_each(|bank| gic.write_distributor(cpu, gicd::ISENABLER + 4 * bank, 4, u32::MAX));
        gic.write_interface(cpu, gicc::CTLR, 1);
        gic.write_interface(cpu, gicc::PMR, 0xff);
    }
    gic
}

fn raise(gic: &mut Gic, id: u64, priority: u32) {
    gic.write_distributor(0, gicd::IPRIORITYR + id, 1, priority);
    gic.set_level(0, id as usize, true);
}

fn serve(gic: &mut Gic, cpu: usize) -> u32 {
    let name = gic.read_interface(cpu, gicc::IAR);
    gic.write_interface(cpu, gicc::EOIR, name);
    name
}

#[test]
fn it_describes_itself() {
    let gic = Gic::new(4);
    assert_eq!(gic.read_distributor(0, gicd::TYPER, 4), 0x63);
    assert_eq!(gic.read_distributor(2, gicd::ITARGETSR, 4), 0x0404_0404);
    assert_eq!(gic.read_distributor(0, gicd::ICFGR, 4), 0xaaaa_aaaa);
    assert_eq!(Gic::new(1).read_distributor(0, gicd::ITARGETSR, 4), 0);
}

#[test]
fn a_level_interrupts_while_it_is_held_and_an_edge_once() {
    let mut gic = open(1);
    gic.write_distributor(0, gicd::ICFGR + 8, 4, 0b1000);
    raise(&mut gic, 32, 0x80);
    assert_eq!([serve(&mut gic, 0), serve(&mut gic, 0)], [32, 32]);
    gic.set_level(0, 32, false);
    assert!(!gic.interrupts(0));
    raise(&mut gic, 33, 0x80);
    assert_eq!([serve(&mut gic, 0), serve(&mut gic, 0)], [33, SPURIOUS]);
}

#[test]
fn only_a_higher_group_priority_preempts() {
    let mut gic = open(1);
    gic.write_interface(0, gicc::BPR, 3);
    raise(&mut gic, 40, 0x88);
    assert_eq!(gic.read_interface(0, gicc::IAR), 40);
    raise(&mut gic, 41, 0x80);
    assert_eq!((gic.interrupts(0), gic.read_interface(0, gicc::HPPIR)), (false, 41));
    raise(&mut gic, 99, 0x70);
    assert_eq!([gicc::IAR, gicc::RPR].map(|register| gic.read_interface(0, register)), [99, 0x70]);
    gic.set_level(0, 99, false);
    gic.write_interface(0, gicc::EOIR, 99);
    assert_eq!(gic.read_interface(0, gicc::RPR), 0x80);
    gic.write_interface(0, gicc::EOIR, 40);
    assert!(gic.interrupts(0));
    gic.write_interface(0, gicc::PMR, 0x80);
    assert!(!gic.interrupts(0));
}

#[test]
fn deactivation_can_be_split_from_the_drop_in_priority() {
    let mut gic = open(1);
    gic.write_interface(0, gicc::CTLR, 0x201);
    raise(&mut gic, 27, 0);
    assert_eq!([serve(&mut gic, 0), serve(&mut gic, 0)], [27, SPURIOUS]);
    assert_eq!(gic.read_distributor(0, gicd::ISACTIVER, 4), 1 << 27);
    gic.write_interface(0, gicc::DIR, 27);
    assert!(gic.interrupts(0));
}

#[test]
fn an_sgi_comes_once_from_each_sender() {
    let mut gic = open(3);
    gic.write_distributor(2, gicd::SGIR, 4, 0x01_0005);
    gic.write_distributor(1, gicd::SGIR, 4, 0x0100_0005);
    assert_eq!([0, 0, 0, 1, 2].map(|cpu| serve(&mut gic, cpu)), [0x405, 0x805, SPURIOUS, SPURIOUS, 0x405]);
}

#[test]
fn an_spi_goes_to_one_of_its_targets() {
    let mut gic = open(3);
    gic.write_distributor(0, gicd::ITARGETSR + 50, 1, 0b110);
    raise(&mut gic, 50, 0);
    assert_eq!([0, 1, 2].map(|cpu| gic.interrupts(cpu)), [false, true, true]);
    assert_eq!([2, 1].map(|cpu| gic.read_interface(cpu, gicc::IAR)), [50, SPURIOUS]);
}

#[test]
fn group_1_has_enable_bits_of_its_own() {
    let mut gic = open(1);
    gic.write_distributor(0, gicd::IGROUPR + 4, 4, 1);
    raise(&mut gic, 32, 0);
    assert!(!gic.interrupts(0));
    gic.write_distributor(0, gicd::CTLR, 4, 3);
    for (control, name) in [(3, 1022), (7, 32)] {
        gic.write_interface(0, gicc::CTLR, control);
        assert_eq!(gic.read_interface(0, gicc::IAR), name);
    }
}
