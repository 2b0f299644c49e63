//! A key's file: a private key in PEM.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use rcgen::{KeyPair, PKCS_ED25519};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

use super::Key;

#[derive(Args, Debug)]
pub struct KeygenFlags {
    /// Where to write it. Copy this file to the other end
    file: PathBuf,
}

pub fn keygen(KeygenFlags { file: path }: &KeygenFlags) -> Result<()> {
    let pem: String = KeyPair::generate_for(&PKCS_ED25519)?.serialize_pem();
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file: File = (options.write(true).create_new(true).open(path))
        .with_context(|| format!("cannot create {path:?}"))?;
    let written = file.write_all(pem.as_bytes()).and_then(|()| file.sync_all());
    written
        .inspect_err(|_| _ = fs::remove_file(path))
        .with_context(|| format!("cannot write {path:?}"))
}

/// No error shows what the file holds.
pub fn read(path: &str) -> Result<Key, String> {
    let bytes: Vec<u8> = fs::read(path).map_err(|error| format!("cannot read it: {error}"))?;
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    let lines: Vec<&str> = text.split(['\n', '\r']).map(str::trim).collect();
    let private = PrivateKeyDer::from_pem_slice(lines.join("\n").as_bytes())
        .map_err(|_| "it holds no whole key, as `penstock keygen` writes")?;
    Key::new(private).map_err(|error| format!("the key is damaged: {error}"))
}
