//! WAV files for the microphone.

use hound::{SampleFormat, WavSpec, WavWriter};
use retake_host::OptionList;
use retake_host::sound::Audiodev;

use crate::{Random, mutate};

pub fn wav(random: &mut Random) -> bool {
    let (bits_per_sample, sample_format) = random.pick(&[
        (8, SampleFormat::Int),
        (16, SampleFormat::Int),
        (24, SampleFormat::Int),
        (32, SampleFormat::Float),
    ]);
    let spec = WavSpec { channels: random.pick(&[1, 2, 6]), sample_rate: 8000, bits_per_sample, sample_format };
    let mut writer = WavWriter::create("in.wav", spec).unwrap();
    for sample in 0..120 {
        if sample_format == SampleFormat::Int { writer.write_sample(sample) } else { writer.write_sample(0.5) }
            .unwrap();
    }
    writer.finalize().unwrap();
    let mut file = std::fs::read("in.wav").unwrap();
    mutate::few(random, |random| mutate::field(&mut file[..68], random));
    std::fs::write("in.wav", file).unwrap();
    let device = Audiodev::parse("wav", &mut OptionList::parse("in.path=in.wav", None)).unwrap();
    device.open_microphone().is_ok_and(|microphone| !microphone.unwrap().read(1000).is_empty())
}
