//! Shell completions and man pages, made from the grammar so that they cannot fall behind it.

use std::fs;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use crate::cli::Cli;
use crate::report::answer;

/// The sections of retake(1) that the grammar does not know.
const CLOSING_SECTIONS: &str = include_str!("reference.roff");

pub fn print_completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "retake", &mut script);
    answer(String::from_utf8(script)?.trim_end())
}

/// Writes `retake.1`, and a page for each command.
pub fn write_manpages(folder: &Path) -> Result<()> {
    let mut grammar = Cli::command().disable_help_subcommand(true);
    grammar.build();
    let write = |command: &clap::Command, closing: &str| {
        let page = Man::new(command.clone()).source(concat!("retake ", env!("CARGO_PKG_VERSION")));
        let mut file = fs::File::create(folder.join(page.get_filename()))?;
        page.render(&mut file)?;
        file.write_all(closing.as_bytes())
    };
    let mut commands = grammar.get_subcommands().filter(|command| !command.is_hide_set());
    fs::create_dir_all(folder)
        .and_then(|()| write(&grammar, CLOSING_SECTIONS))
        .and_then(|()| commands.try_for_each(|command| write(command, ".SH \"SEE ALSO\"\n.BR retake (1)\n")))
        .with_context(|| format!("cannot write the man pages in {}", folder.display()))
}
