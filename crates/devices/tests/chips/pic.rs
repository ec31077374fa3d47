use retake_devices::pic::Pics;

fn pics(master_icw4: u8) -> Pics {
    let mut pics = Pics::default();
    for (port, words) in [(0x20, [0x20, 4, master_icw4]), (0xa0, [0x28, 2, 1])] {
        pics.write(port, 0x11);
        words.into_iter().for_each(|word| pics.write(port + 1, word));
    }
    pics
}

fn pulse(pics: &mut Pics, irqs: &[u8]) {
    for &irq in irqs {
        pics.set_line(irq, true);
        pics.set_line(irq, false);
    }
}

fn take(pics: &mut Pics) -> Option<u8> {
    pics.interrupt().then(|| pics.acknowledge())
}

#[test]
fn the_slave_ranks_between_irq_1_and_3() {
    let mut pics = pics(1);
    pulse(&mut pics, &[3, 14, 8, 1]);
    for vector in [0x21, 0x28, 0x2e, 0x23] {
        assert_eq!([take(&mut pics), take(&mut pics)], [Some(vector), None]);
        pics.write(0xa0, 0x20);
        pics.write(0x20, 0x20);
    }
    assert_eq!(pics.acknowledge(), 0x27, "spurious");
}

#[test]
fn a_masked_request_waits_and_shows_in_the_irr() {
    let mut pics = pics(1);
    pics.write(0x21, 0x10);
    pulse(&mut pics, &[4]);
    assert_eq!((take(&mut pics), pics.read(0x20)), (None, 0x10));
    pics.write(0x21, 0);
    assert_eq!((take(&mut pics), pics.read(0x20)), (Some(0x24), 0));
    pics.write(0x20, 0x0b);
    assert_eq!(pics.read(0x20), 0x10);
}

#[test]
fn a_level_repeats_and_an_edge_does_not() {
    for (elcr, again) in [(0xff, Some(0x25)), (0, None)] {
        let mut pics = pics(1);
        pics.write(0x4d0, elcr);
        assert_eq!(pics.read(0x4d0), elcr & 0xf8);
        pics.set_line(5, true);
        assert_eq!(take(&mut pics), Some(0x25));
        pics.write(0x20, 0x65);
        assert_eq!(take(&mut pics), again);
    }
}

#[test]
fn rotation_makes_the_served_line_the_last() {
    let mut pics = pics(1);
    pulse(&mut pics, &[4]);
    take(&mut pics);
    pics.write(0x20, 0xa0);
    pulse(&mut pics, &[0, 4, 5]);
    assert_eq!(take(&mut pics), Some(0x25));
}

#[test]
fn special_modes_let_blocked_requests_through() {
    let mut automatic_eoi = pics(3);
    pulse(&mut automatic_eoi, &[1, 5]);
    assert_eq!([take(&mut automatic_eoi), take(&mut automatic_eoi)], [Some(0x21), Some(0x25)]);

    let mut special_mask = pics(1);
    pulse(&mut special_mask, &[1, 5]);
    take(&mut special_mask);
    special_mask.write(0x21, 0x02);
    special_mask.write(0x20, 0x68);
    assert_eq!(take(&mut special_mask), Some(0x25));

    let mut fully_nested = pics(0x11);
    pulse(&mut fully_nested, &[12]);
    take(&mut fully_nested);
    pulse(&mut fully_nested, &[9]);
    assert_eq!(take(&mut fully_nested), Some(0x29));
}

#[test]
fn polling_acknowledges() {
    let mut pics = pics(1);
    pulse(&mut pics, &[6]);
    for expected in [0x86, 0] {
        pics.write(0x20, 0x0c);
        assert_eq!(pics.read(0x20), expected);
    }
}
