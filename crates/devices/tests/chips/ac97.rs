use retake_devices::sound::{Ac97, Sample};
use retake_devices::{Output, Time};

use crate::bench::Bench;
use crate::noise::Noise;

const MIXER: u8 = 0;
const MASTERS: u8 = 1;
const PCM_OUT: u64 = 0x10;
const MIC_IN: u64 = 0x20;

/// Runs a bus master over two buffers of 480 words, of which the first interrupts.
fn start(master: u64, mixer: &[(u64, u64)]) -> Bench<Ac97> {
    let mut bench = Bench::new(Ac97::default());
    bench.wires.ram = [0x00, 0x40, 0x00, 0xc0].repeat(4096);
    bench.store(0, &[0x1000, 1 << 31 | 480, 0x2000, 480, 0x3000, 480]);
    mixer.iter().for_each(|&(register, value)| bench.set(MIXER, register, 2, value));
    bench.set(MASTERS, master + 5, 1, 1);
    bench.set(MASTERS, master + 0xb, 1, 0x11);
    bench
}

fn played(bench: &mut Bench<Ac97>) -> Vec<Sample> {
    let samples = |output| if let Output::Sound { samples, .. } = output { samples } else { panic!("{output:?}") };
    bench.wires.outputs.drain(..).flat_map(samples).collect()
}

#[test]
fn buffers_are_played_at_the_codecs_rate_until_the_last_valid_one() {
    let mut bench = start(PCM_OUT, &[(0x2a, 1), (0x2c, 8000)]);
    // The current and the last valid index, the status, and the words left.
    let state = |bench: &mut Bench<Ac97>| (bench.get(MASTERS, PCM_OUT + 4, 4), bench.get(MASTERS, PCM_OUT + 8, 2));
    bench.pass(Time::from_millis(29));
    assert_eq!((state(&mut bench), bench.wires.pci_irq), ((0x00_0100, 16), false));
    bench.pass(Time::from_millis(1));
    assert!(bench.wires.pci_irq);
    assert_eq!((state(&mut bench), bench.get(MASTERS, 0x30, 4)), ((0x08_0101, 480), 0x140));
    bench.set(MASTERS, PCM_OUT + 6, 2, 0x08);
    bench.pass(Time::SECOND);
    assert_eq!((state(&mut bench), bench.wires.pci_irq, played(&mut bench).len()), ((0x07_0101, 0), false, 480));

    bench.set(MASTERS, PCM_OUT + 5, 1, 2);
    bench.pass(Time::from_millis(10));
    bench.set(MASTERS, PCM_OUT + 0xb, 1, 0);
    bench.pass(Time::SECOND);
    assert_eq!((state(&mut bench), played(&mut bench).len()), ((0x05_0202, 320), 80));
}

#[test]
fn volumes_attenuate_and_the_card_starts_muted() {
    let unmuted = [(0x02, 0), (0x18, 0x0808)];
    for (mixer, level) in
        [(&[][..], [0, 0]), (&unmuted, [16384, -16384]), (&[(0x02, 0x0400), (0x18, 0x0010)], [8192, -4096])]
    {
        let mut bench = start(PCM_OUT, mixer);
        bench.pass(Time::SECOND);
        assert_eq!(played(&mut bench), [level; 480]);
    }
}

#[test]
fn the_microphones_own_channel_is_mono_and_falls_silent() {
    let mut bench = start(MIC_IN, &[(0x1e, 0)]);
    bench.chip.hear(&mut bench.wires, 48_000, &[10, 0, 30, 0].repeat(480));
    bench.pass(Time::SECOND);
    assert_eq!(bench.wires.ram[0x1000..][..960], [20, 0].repeat(480));
    assert_eq!(bench.wires.ram[0x2000..][..960], [0; 960]);
}

#[test]
fn no_guest_makes_the_card_fail() {
    let mixer = [0x00, 0x02, 0x18, 0x1c, 0x2a, 0x2c, 0x32, 0x34, 0xff].map(|offset| (MIXER, offset));
    let registers: Vec<_> = (0..64).map(|offset| (MASTERS, offset)).chain(mixer).collect();
    let (mut noise, mut bench, mut samples) = (Noise(1), start(PCM_OUT, &[]), 0);
    for _ in 0..20_000 {
        bench.chip.hear(&mut bench.wires, noise.word(), &[1; 99][..noise.below(99) as usize]);
        bench.store(4 * noise.below(64), &[noise.word()]);
        noise.poke(&mut bench, &registers);
        samples += played(&mut bench).len();
    }
    assert!(
        (1000..=48_000 * bench.wires.now.as_duration().as_millis() / 1000).contains(&(samples as u128)),
        "{samples}"
    );
}
