//! `retake serve`: the Project Manager.

use std::num::NonZeroU16;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use retake_manager::{CancellationToken, Config, Limits, TlsFiles};

use crate::report::{Usage, answer, tell};
use crate::{places, size};

#[derive(Args)]
#[command(after_help = "RETAKE_CREDENTIALS=USER:PASSWORD sets the account. Without it, the first start makes one.")]
pub struct ServeOptions {
    /// 0 picks a free one
    #[arg(long, default_value_t = 8880)]
    port: u16,
    /// Where to keep everything [default: ~/.local/share/retake/manager]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The address to listen on
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1")]
    host: String,
    /// A name that clients call the server by; addresses and localhost always do
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    allow_host: Vec<String>,
    /// Serve HTTPS with this chain of certificates
    #[arg(long, value_name = "PEM")]
    tls_cert: Option<PathBuf>,
    /// Its private key [default: the certificate's file]
    #[arg(long, value_name = "PEM", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Make a new password, and print it
    #[arg(long)]
    reset_password: bool,
    /// How many VMs run at once; the rest are queued
    #[arg(long, value_name = "N", default_value = "8")]
    max_machines: NonZeroU16,
    /// How many replays are kept open for pages and scripts
    #[arg(long, value_name = "N", default_value = "8")]
    max_views: NonZeroU16,
    /// The largest file that can be uploaded
    #[arg(long, value_name = "SIZE", default_value = "256G", value_parser = size::bytes)]
    max_upload: u64,
}

pub fn run(options: ServeOptions) -> Result<()> {
    let credentials = std::env::var_os("RETAKE_CREDENTIALS").filter(|text| !text.is_empty());
    let credentials = credentials.map(|text| text.to_str().ok_or("it is not UTF-8")?.parse()).transpose();
    let credentials = credentials.map_err(|reason| Usage(format!("RETAKE_CREDENTIALS: {reason}")))?;
    if credentials.is_some() && options.reset_password {
        return Err(Usage("--reset-password does nothing while RETAKE_CREDENTIALS is set".into()).into());
    }
    let tls = |certificates: PathBuf| TlsFiles { key: options.tls_key.unwrap_or(certificates.clone()), certificates };
    let config = Config {
        program: std::env::current_exe().context("cannot find this program's own file")?,
        data: options.data.map_or_else(places::manager, Ok)?,
        host: options.host,
        port: options.port,
        host_names: options.allow_host,
        credentials,
        reset_password: options.reset_password,
        tls: options.tls_cert.map(tls),
        limits: Limits {
            machines: options.max_machines.get().into(),
            views: options.max_views.get().into(),
            upload_bytes: options.max_upload,
        },
        stop: CancellationToken::new(),
        tell,
    };
    let stop = config.stop.clone();
    retake_host::on_termination(move |_| stop.cancel())?;
    Ok(retake_manager::serve(config, |url| {
        answer(url).unwrap_or_else(|error| tell(&error.to_string()));
        if url.contains('@') {
            tell("the password in that URL is shown only this once; --reset-password makes another");
        }
    })?)
}
