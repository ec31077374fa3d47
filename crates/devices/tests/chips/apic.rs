use retake_devices::Time;
use retake_devices::io_apic::IoApic;
use retake_devices::local_apic::{Delivery, Destination, LocalApic, Request};

fn apic(writes: &[(u64, u32)]) -> LocalApic {
    let mut apic = LocalApic::new(3, false);
    for &(offset, value) in [(0xf0, 0x1ff)].iter().chain(writes) {
        apic.write(Time::ZERO, offset, value);
    }
    apic
}

#[test]
fn only_a_higher_class_interrupts() {
    let mut apic = apic(&[(0x80, 0x40)]);
    apic.accept(0x4f, false);
    assert_eq!(apic.pending(), None);
    apic.accept(0x51, true);
    assert_eq!(apic.acknowledge(), 0x51);
    apic.accept(0x5f, false);
    assert_eq!((apic.pending(), apic.read(Time::ZERO, 0xa0)), (None, 0x50));
    assert_eq!([0x120, 0x1a0, 0x220].map(|offset| apic.read(Time::ZERO, offset)), [1 << 17, 1 << 17, 0x8000_8000]);
    assert_eq!(apic.write(Time::ZERO, 0xb0, 0), Some(Request::EndOfInterrupt(0x51)));
    assert_eq!([apic.acknowledge(), apic.acknowledge()], [0x5f, 0xff]);
    assert_eq!(apic.write(Time::ZERO, 0xb0, 0), None);
}

#[test]
fn the_timer_divides_and_repeats() {
    let mut apic = apic(&[(0x3e0, 3), (0x320, 0x2_0030), (0x380, 100)]);
    assert_eq!(apic.read(Time::from_nanos(160), 0x390), 90);
    assert_eq!(apic.deadline(), Time::from_nanos(1600));
    apic.on_timer(Time::from_nanos(1700));
    assert_eq!((apic.pending(), apic.deadline()), (Some(0x30), Time::from_nanos(3200)));
}

#[test]
fn a_masked_timer_counts_but_its_expiry_is_lost() {
    let mut apic = apic(&[(0x3e0, 0xb), (0x380, 100)]);
    assert_eq!((apic.deadline(), apic.read(Time::from_nanos(40), 0x390)), (Time::NEVER, 60));
    apic.write(Time::from_nanos(200), 0x320, 0x30);
    assert_eq!((apic.deadline(), apic.read(Time::from_nanos(200), 0x390)), (Time::NEVER, 0));
}

#[test]
fn the_tsc_deadline_counts_only_in_its_mode() {
    for (entry, deadline) in [(0x30, Time::NEVER), (0x4_0030, Time::SECOND)] {
        let mut apic = apic(&[(0x320, entry)]);
        apic.set_tsc_deadline(Some(Time::SECOND));
        assert_eq!(apic.deadline(), deadline);
    }
}

#[test]
fn software_disable_masks_the_lvt_and_an_illegal_vector_is_an_error() {
    assert_eq!(apic(&[(0x350, 0x700), (0xf0, 0xff), (0x350, 0x700)]).read(Time::ZERO, 0x350), 0x1_0700);
    let apic = apic(&[(0x370, 0xfe), (0x300, 0x05), (0x280, 0)]);
    assert_eq!((apic.read(Time::ZERO, 0x280), apic.pending()), (0x20, Some(0xfe)));
}

#[test]
fn logical_destinations_follow_the_model() {
    let addressed = |model| {
        let apic = apic(&[(0xe0, model), (0xd0, 0x2100_0000)]);
        [0x01, 0x23, 0x22, 0x12].map(|set| apic.is_addressed(Destination::Logical(set), false))
    };
    assert_eq!(addressed(u32::MAX), [true, true, true, false]);
    assert_eq!(addressed(0x0fff_ffff), [false, true, false, false]);
}

#[test]
fn the_io_apic_repeats_a_level_only_after_its_eoi() {
    for (entry, expected) in [(0x8041, [1, 1, 2]), (0x0041, [1, 2, 2]), (0x1_8041, [0, 0, 0])] {
        let mut chip = IoApic::default();
        let sent = std::cell::RefCell::new(Vec::new());
        let send = &mut |message| sent.borrow_mut().push(message);
        for (offset, value) in [(0, 0x1b), (0x10, 3 << 24), (0, 0x1a), (0x10, entry)] {
            chip.write(offset, value, send);
        }
        chip.set_line(5, true, send);
        assert_eq!(sent.borrow().len(), expected[0]);
        chip.set_line(5, false, send);
        chip.set_line(5, true, send);
        assert_eq!(sent.borrow().len(), expected[1]);
        chip.end_of_interrupt(0x41, send);
        assert_eq!(sent.borrow().len(), expected[2]);
        for message in sent.take() {
            assert_eq!((message.vector, message.delivery), (0x41, Delivery::Fixed));
            assert_eq!(message.destination, Destination::Physical(3));
        }
    }
}
