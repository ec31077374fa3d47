//! Debian's sound driver with ALSA's own tools.

use hound::{SampleFormat, WavReader, WavSpec, WavWriter};

use crate::linux::{record_with_drivers, shell};
use crate::support::Folder;

const RATE: u32 = 22_050;

/// Removes the silence at both ends.
fn trimmed(words: &[i16]) -> &[i16] {
    &words[words.iter().position(|&word| word != 0).unwrap()..=words.iter().rposition(|&word| word != 0).unwrap()]
}

#[test]
fn what_the_microphone_hears_is_played_back_bit_for_bit_and_replays() {
    let folder = Folder::new();
    let heard: Vec<i16> = (0..RATE * 2).map(|index| (index.wrapping_mul(40_503) | 1) as i16).collect();
    let format = WavSpec { channels: 2, sample_rate: RATE, bits_per_sample: 24, sample_format: SampleFormat::Int };
    let mut writer = WavWriter::create(folder.path("in.wav"), format).unwrap();
    heard.iter().for_each(|&word| writer.write_sample(i32::from(word) << 8).unwrap());
    writer.finalize().unwrap();

    let card =
        |path| format!("-device AC97,audiodev=a -audiodev wav,id=a,path={path},out.frequency={RATE},in.path=in.wav");
    let mut guest = record_with_drivers(&folder, "snd_intel8x0", &card("out.wav"));
    let said = shell(
        &mut guest,
        &format!(
            "amixer -q set Master 0dB unmute && amixer -q set PCM 0dB unmute && amixer -q set Capture cap && \
             arecord -q -D hw:0 -f S16_LE -c 2 -r {RATE} -s 30000 take.wav && aplay -q -D hw:0 take.wav"
        ),
    );
    assert_eq!(said, "");
    guest.send("exit\n");
    let recorded = guest.finish().success();
    let played: Vec<i16> = WavReader::open(folder.path("out.wav")).unwrap().samples().map(Result::unwrap).collect();
    assert!(trimmed(&played) == heard, "{} words became {}", heard.len(), trimmed(&played).len());

    std::fs::remove_file(folder.path("in.wav")).unwrap();
    let replay =
        format!("system-x86_64 -icount rr=replay,rrfile=run.rr -display none -serial stdio {}", card("again.wav"));
    assert_eq!(folder.run(&replay).success(), recorded);
    assert!(folder.read("again.wav") == folder.read("out.wav"));
}

#[test]
fn mistakes_are_named_and_no_file_is_harmed() {
    let folder = Folder::new();
    let format = WavSpec { channels: 1, sample_rate: RATE, bits_per_sample: 8, sample_format: SampleFormat::Int };
    WavWriter::create(folder.path("in.wav"), format).unwrap().finalize().unwrap();
    let before = folder.read("in.wav");
    for (options, status, cause) in [
        ("-soundhw sb16", 2, "only sound card is ac97"),
        ("-soundhw ac97 -device AC97", 2, "one sound card"),
        ("-device AC97,audiodev=a", 2, "no -audiodev has that id"),
        ("-audiodev pa,id=a", 2, "none and wav"),
        ("-audio wav,model=ac97,out.frequency=0", 2, "out.frequency"),
        ("-audio wav,model=ac97,in.path=parrot", 1, "cannot open parrot"),
        ("-audio wav,model=ac97,in.path=in.wav,path=./in.wav", 1, "microphone's file"),
    ] {
        folder.run(&format!("system-x86_64 -kernel parrot -display none {options}")).fails(status, cause);
    }
    assert_eq!(folder.read("in.wav"), before);
}
