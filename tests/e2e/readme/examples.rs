//! The Python and Node examples. The packages that `tests/run` installed stand in for their install
//! commands.

use super::terminal::{Terminal, blocks, commands, in_repository, read};
use crate::prelude::*;
use std::{fs, os::unix::fs::symlink, path::Path};

/// Follows examples/README.md, and then the commands in the example's header, in a copy of it.
async fn follow(folder: &str, file: &str, install: &str, (link, installed): (&str, &Path)) {
    let (readme, mut terminal) = (read("examples/README.md"), Terminal::open());
    let copy = terminal.dir().join(folder);
    fs::create_dir(&copy).unwrap();
    for name in [file, "package.json"] {
        let source = in_repository("examples").join(folder).join(name);
        if source.exists() {
            fs::copy(source, copy.join(name)).unwrap();
        }
    }
    symlink(in_repository("proto"), terminal.dir().join("../proto")).unwrap();
    symlink(installed, copy.join(link)).unwrap();
    for line in blocks(&readme, "sh")
        .iter()
        .flat_map(|block| commands(block))
    {
        terminal.enter(&line).await;
    }

    let source = fs::read_to_string(copy.join(file)).unwrap();
    let header = source
        .lines()
        .map(|line| line.strip_prefix("// ").unwrap_or(line));
    let indented = header
        .skip_while(|line| !line.starts_with("    "))
        .take_while(|line| line.starts_with("    "));
    let lines = commands(&indented.collect::<Vec<_>>().join("\n"));
    assert_eq!(lines[0], install);
    let mut printed = String::new();
    for line in &lines[1..] {
        printed += &terminal.run(folder, line).await;
    }
    assert_eq!(blocks(&readme, "text"), [&printed]);
    assert!(
        printed.contains("accepted for ann") && printed.ends_with("refused with TOKEN_REVOKED\n"),
        "{printed}"
    );
}

/// The tests' own Node packages must include the example's.
pub fn assert_installed(example: &str) {
    let [wanted, installed] = [example, "tests/node"].map(|folder| {
        serde_json::from_str::<Value>(&read(&format!("{folder}/package.json"))).unwrap()
    });
    for (name, version) in wanted["dependencies"].as_object().unwrap() {
        assert_eq!(
            &installed["devDependencies"][name], version,
            "the tests do not install this {name}"
        );
    }
}

#[tokio::test]
async fn the_python_example_runs_the_life_cycle_over_tls() {
    let (Some(python), Some(_)) = (tools::python(), tools::find("openssl")) else {
        return;
    };
    let installed = read("tests/python/requirements.txt");
    for pin in read("examples/python/requirements.txt").lines() {
        assert!(
            installed.lines().any(|line| line == pin),
            "the tests do not install {pin}"
        );
    }
    let venv = Path::new(python.get_program()).ancestors().nth(2).unwrap();
    let install = "python3 -m venv .venv && .venv/bin/pip install -r requirements.txt";
    follow("python", "life_cycle.py", install, (".venv", venv)).await;
}

#[tokio::test]
async fn the_node_example_runs_the_life_cycle_over_tls() {
    let (Some(_), Some(_)) = (tools::node_with_packages(), tools::find("openssl")) else {
        return;
    };
    assert_installed("examples/node");
    follow(
        "node",
        "life-cycle.js",
        "npm install",
        ("node_modules", &in_repository("tests/node/node_modules")),
    )
    .await;
}
