//! Screenshots as files.

use std::io;
use std::path::Path;

use retake_machine::Picture;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PictureFormat {
    Ppm,
    Png,
}

impl PictureFormat {
    pub fn from_name(name: &str) -> Option<Self> {
        [("ppm", Self::Ppm), ("png", Self::Png)]
            .into_iter()
            .find_map(|(known, format)| name.eq_ignore_ascii_case(known).then_some(format))
    }

    pub fn from_extension(path: &Path) -> Option<Self> {
        Self::from_name(path.extension()?.to_str()?)
    }

    pub fn encode(self, picture: &Picture) -> io::Result<Vec<u8>> {
        let rgb: Vec<u8> = picture.pixels.iter().flat_map(|pixel| pixel.to_be_bytes().into_iter().skip(1)).collect();
        if self == Self::Ppm {
            return Ok([format!("P6\n{} {}\n255\n", picture.width, picture.height).as_bytes(), &rgb].concat());
        }
        let mut file = Vec::new();
        let mut encoder = png::Encoder::new(&mut file, picture.width as u32, picture.height as u32);
        encoder.set_color(png::ColorType::Rgb);
        let mut writer = encoder.write_header()?;
        writer.write_image_data(&rgb)?;
        writer.finish()?;
        Ok(file)
    }
}
