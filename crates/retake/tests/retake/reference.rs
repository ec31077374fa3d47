//! The completions and the man pages work in the programs that read them.

use crate::support::{Folder, Running};

#[test]
fn bash_completes_commands_and_their_options() {
    let folder = Folder::new();
    folder.write("script", folder.run("completions bash").success());
    for (words, completion) in [("ver", "verify"), ("record --asm", "--asm-stub"), ("system-x", "system-x86_64")] {
        let line = format!(
            ". ./script; COMP_WORDS=(retake {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); \
             _retake retake ${{COMP_WORDS[-1]}} ${{COMP_WORDS[-2]}}; echo ${{COMPREPLY[@]}}"
        );
        assert_eq!(Running::start(folder.program("bash").args(["-c", &line])).finish().success().trim(), completion);
    }
    folder.run("completions cmd").fails(2, "zsh");
}

#[test]
fn man_shows_a_page_for_the_program_and_for_each_command() {
    let folder = Folder::new();
    folder.run("manpages man/man1").success();
    for (page, text) in [("retake", "EXIT STATUS"), ("retake-record", "asm-stub"), ("retake-syscalls", "--pid")] {
        let mut man = folder.program("man");
        man.env("LC_ALL", "C").args(["--warnings", "-l"]).arg(folder.path(&format!("man/man1/{page}.1")));
        let shown = Running::start(&mut man).finish();
        assert!(shown.output.contains(text) && shown.errors.is_empty(), "{shown:?}");
    }
    folder.run("manpages parrot").fails(1, "cannot write the man pages in parrot");
}
