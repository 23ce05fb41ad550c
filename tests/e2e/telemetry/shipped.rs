//! The alert rules, the dashboard and the manual, against what the programs export.

use super::*;
use std::collections::BTreeSet;
use std::path::Path;

const ALERTS: &str = "deploy/prometheus/alerts.yml";
const ALERT_CASES: &str = "deploy/prometheus/alerts_test.yml";
const DASHBOARD: &str = "deploy/grafana/dashboard.json";
const MANUAL: &str = "docs/telemetry.md";

fn root() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

fn read(file: impl AsRef<Path>) -> String {
    std::fs::read_to_string(root().join(file)).unwrap()
}

/// Words like `countersign_ready`, but not the paths of Rust.
fn metrics_named(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_' && c != ':');
    words
        .filter(|word| word.starts_with("countersign_") && !word.contains("::"))
        .collect()
}

/// They are named as metrics are.
const TABLES: [&str; 3] = [
    "countersign_memberships",
    "countersign_organizations",
    "countersign_users",
];

#[tokio::test]
async fn every_metric_that_is_named_is_exported_and_every_one_exported_is_in_the_manual() {
    let (authority, fronted) = metered_pair().await;
    let pages = [authority.scrape().await, fronted.sidecar.scrape().await];
    let exported: BTreeSet<_> = pages
        .iter()
        .flat_map(|page| metrics_named(&page.text))
        .collect();
    let docs = std::fs::read_dir(root().join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    for file in docs
        .filter(|path| path.extension().is_some_and(|kind| kind == "md"))
        .chain([ALERTS, ALERT_CASES, DASHBOARD].map(Into::into))
    {
        let text = read(&file);
        let unknown: Vec<_> = metrics_named(&text)
            .difference(&exported)
            .copied()
            .filter(|name| !TABLES.contains(name))
            .collect();
        assert!(unknown.is_empty(), "{file:?} names {unknown:?}");
    }
    let manual = read(MANUAL);
    for (name, kind) in pages.iter().flat_map(Scrape::families) {
        assert!(
            manual.contains(&format!("| `{name}` | {kind} |")),
            "{MANUAL} lacks the {kind} {name}"
        );
    }
}

#[tokio::test]
async fn every_alert_is_in_the_manual_and_fires_in_a_case_of_promtools() {
    let Some(mut promtool) = tools::find("promtool") else {
        return;
    };
    run(promtool.args(["test", "rules", ALERT_CASES]))
        .await
        .success();
    let (rules, cases, manual) = (read(ALERTS), read(ALERT_CASES), read(MANUAL));
    let names: Vec<_> = rules
        .lines()
        .filter_map(|line| line.trim().strip_prefix("- alert: "))
        .collect();
    assert!(!names.is_empty());
    for name in names {
        assert!(
            cases.contains(&format!("alertname=\"{name}\""))
                && manual.contains(&format!("`{name}`")),
            "{name}"
        );
    }
}

#[tokio::test]
async fn the_dashboards_queries_parse() {
    let Some(mut promtool) = tools::find("promtool") else {
        return;
    };
    let dashboard: Value = serde_json::from_str(&read(DASHBOARD)).unwrap();
    let panels = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|panel| panel["type"] != "row");
    let rule = |target: &Value| json!({"record": "query", "expr": target["expr"].as_str().unwrap().replace("$__rate_interval", "5m")});
    let rules: Vec<_> = panels
        .flat_map(|panel| panel["targets"].as_array().unwrap())
        .map(rule)
        .collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &file,
        json!({"groups": [{"name": "dashboard", "rules": rules}]}).to_string(),
    )
    .unwrap();
    let said = run(promtool
        .args(["check", "rules", "--lint=none"])
        .arg(file.path()))
    .await
    .success();
    assert!(
        rules.len() > 10 && said.contains(&format!("{} rules found", rules.len())),
        "{said}"
    );
}
