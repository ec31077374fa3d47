//! Which programs a name stands for.

use std::fmt;

/// The end of a program's path, in whole components. One that starts with a slash must be all of the path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BinaryName(Vec<u8>);

impl BinaryName {
    /// Refuses a name that does not end in a file's.
    pub fn new(name: impl Into<Vec<u8>>) -> Result<Self, &'static str> {
        let name = name.into();
        match name.rsplit(|&byte| byte == b'/').next() {
            _ if name.contains(&0) => Err("a program's name holds no NUL"),
            Some(b"" | b"." | b"..") | None => Err("a program's name must end in the name of a file"),
            Some(_) => Ok(Self(name)),
        }
    }

    pub fn matches_linux(&self, path: &[u8]) -> bool {
        ends_with(path, &self.0)
    }

    /// Case is ignored, and either slash parts components. A drive is a component like any other.
    pub fn matches_windows(&self, path: &str) -> bool {
        let fold = |text: &str| text.replace('\\', "/").to_uppercase();
        let name = fold(&self.to_string());
        ends_with(fold(path).as_bytes(), name.trim_start_matches('/').as_bytes())
    }
}

fn ends_with(path: &[u8], name: &[u8]) -> bool {
    let (own, wanted) = (components(path), components(name));
    if name.starts_with(b"/") { path.starts_with(b"/") && own == wanted } else { own.ends_with(&wanted) }
}

fn components(path: &[u8]) -> Vec<&[u8]> {
    path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b".")).collect()
}

impl fmt::Display for BinaryName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(&self.0).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> BinaryName {
        BinaryName::new(text).unwrap()
    }

    #[test]
    fn only_whole_components_match() {
        for (wanted, path, matches) in [
            ("my_binary.exe", r"C:\my_directory\my_binary.exe", true),
            ("my_binary.exe", r"C:\my_directory\my_second_binary.exe", false),
            ("binary.exe", r"C:\my_directory\my_binary.exe", false),
            ("my_directory/my_binary.exe", r"C:\my_directory\my_binary.exe", true),
            ("my_directory/my_binary.exe", r"C:\my_second_directory\my_binary.exe", false),
            ("directory/my_binary.exe", r"C:\my_directory\my_binary.exe", false),
            ("directory/my_binary.exe", r"C:\my_second_directory\my_binary.exe", false),
            ("my_directory/my_binary.exe", r"my_directory\my_binary.exe", true),
            ("my_directory/my_binary.exe", r"my_first_directory\my_directory\my_binary.exe", true),
            ("my_directory/my_binary.exe", r"C:\my_first_directory\my_directory\my_binary.exe", true),
        ] {
            assert_eq!(name(wanted).matches_windows(path), matches, "{wanted} in {path}");
            assert_eq!(name(wanted).matches_linux(path.replace('\\', "/").as_bytes()), matches, "{wanted} in {path}");
        }
    }

    /// REVEN sees the command as it was typed, and so misses both of these.
    #[test]
    fn linux_gives_the_path_as_typed_and_windows_that_of_the_image() {
        let wanted = name("my_directory/my_binary.exe");
        for typed in ["my_binary.exe", "my_directory/my_binary"] {
            assert!(!wanted.matches_linux(typed.as_bytes()), "{typed}");
        }
        assert!(wanted.matches_windows(r"C:\work\my_directory\my_binary.exe"));
    }

    #[test]
    fn only_windows_ignores_case_and_takes_either_slash() {
        assert!(name(r"Tools\ÉDIT.exe").matches_windows(r"\??\c:\tools/édit.EXE"));
        assert!(name(r"c:\tools\a.exe").matches_windows(r"\??\C:\tools\a.exe"));
        assert!(!name(r"d:\tools\a.exe").matches_windows(r"C:\tools\a.exe"));
        assert!(!name("Edit").matches_linux(b"/bin/edit"));
        assert!(!name(r"bin\edit").matches_linux(b"/bin/edit"));
    }

    #[test]
    fn an_absolute_name_is_the_whole_path() {
        assert!(name("/bin/ls").matches_linux(b"//bin/./ls"));
        assert!(!name("/bin/ls").matches_linux(b"/usr/bin/ls"));
        assert!(!name("/bin/ls").matches_linux(b"bin/ls"));
        assert!(["", "/", "bin/", "..", "a\0b"].iter().all(|text| BinaryName::new(*text).is_err()));
    }
}
