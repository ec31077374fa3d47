use retake_devices::pci::{BAR0, Bar, COMMAND, ConfigSpace, Identity};

#[test]
fn bars_give_their_sizes_and_decode_when_enabled() {
    let mut identity = Identity::new(0x1234, 0x5678, 0x02_00_00);
    identity.bars[..3].copy_from_slice(&[Bar::Ports(32), Bar::Registers(0x1000), Bar::OwnMemory(1 << 24)]);
    let mut space = ConfigSpace::at_reset(&identity);
    (0..=0xfc).step_by(4).for_each(|offset| space.write(&identity, offset, 4, u32::MAX));
    assert_eq!([0, 8, 0xfc].map(|offset| space.get(offset, 4)), [0x5678_1234, 0x0200_0000, 0]);
    assert_eq!([0, 4, 8, 12].map(|bar| space.get(BAR0 + bar, 4)), [0xffff_ffe1, 0xffff_f000, 0xff00_0008, 0]);
    assert_eq!([0, 1].map(|index| space.bar_address(index, identity.bars[usize::from(index)])), [None, None]);

    space.write(&identity, BAR0, 4, 0xc05f);
    assert_eq!(space.bar_address(0, identity.bars[0]), Some(0xc040));
    space.write(&identity, COMMAND, 2, 2);
    assert_eq!(space.bar_address(0, identity.bars[0]), None);
}
