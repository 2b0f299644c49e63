//! Turns each Rust block of the README and of `docs/` into a module of `tests/blocks.rs`.

use std::error::Error;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn files_in(folder: &Path, extension: &str) -> io::Result<Vec<PathBuf>> {
    println!("cargo::rerun-if-changed={}", folder.display());
    let mut files: Vec<PathBuf> =
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?;
    files.retain(|file| file.extension().is_some_and(|found| found == extension));
    files.sort();
    Ok(files)
}

/// Each block, with the number of its first line.
fn rust_blocks(page: &str) -> Vec<(usize, String)> {
    let (mut lines, mut blocks) = (page.lines().zip(1..), Vec::new());
    while let Some((_, number)) = lines.find(|(line, _)| line.trim_start().starts_with("```rust")) {
        let body = lines.by_ref().map(|(line, _)| line).take_while(|line| line.trim() != "```");
        blocks.push((number + 1, body.collect::<Vec<&str>>().join("\n")));
    }
    blocks
}

fn main() -> Result<(), Box<dyn Error>> {
    let root = Path::new("../..");
    println!("cargo::rerun-if-changed=../../README.md");

    let mut code = String::new();
    for page in files_in(&root.join("docs"), "md")?.into_iter().chain([root.join("README.md")]) {
        let name: String = page.file_stem().unwrap_or_default().to_string_lossy().to_lowercase();
        for (line, block) in rust_blocks(&fs::read_to_string(&page)?) {
            let is_test = |line: &str| line.starts_with("#[") && line.contains("test");
            let body: String = if block.lines().any(is_test) {
                block
            } else if block.contains("fn main(") {
                format!("{block}\n#[test]\nfn runs() {{ main().unwrap() }}")
            } else {
                let given =
                    "Given { address, app, client_config, server_config, service, mut sim }";
                format!("async fn fragment({given}: Given) -> Outcome {{\n{block}\nOk(())\n}}")
            };
            let module: String = format!("{}_line_{line}", name.replace('-', "_"));
            if body.contains("signal::unix") {
                code += "#[cfg(unix)]\n";
            }
            // Each block must bring its own imports.
            writeln!(code, "mod {module} {{\nuse super::{{Given, Outcome}};\n{body}\n}}")?;
        }
    }
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("blocks.rs"), code)?)
}
