//! Guarantees 2 to 7 under faults. `tests/faults` runs the same tests for longer.

mod checker;

use countersign_tests::faults::{self, Fault, LIMITS, Plan, Sessions, Tally};
use std::path::Path;

fn setting<T: std::str::FromStr>(name: &str, default: T) -> T {
    let Ok(text) = std::env::var(format!("COUNTERSIGN_TEST_{name}")) else {
        return default;
    };
    text.parse()
        .unwrap_or_else(|_| panic!("COUNTERSIGN_TEST_{name} is not a number"))
}

async fn holds(sessions: Sessions) {
    let plan = Plan {
        sessions,
        seed: setting("SEED", 1),
        faults: setting("FAULTS", 1),
        operations: setting("OPERATIONS", 2000),
    };
    println!("{plan:?}");
    let Some(history) = faults::run(plan).await else {
        return;
    };
    let (tally, breaches) = (Tally::of(&history), faults::check(&history, LIMITS));
    println!(
        "{tally}{:>8} breaches in {:.0?}",
        breaches.len(),
        history.last().unwrap().end
    );
    if !breaches.is_empty() {
        let file = Path::new(env!("CARGO_TARGET_TMPDIR"))
            .join(format!("faults-{sessions:?}-{}.txt", plan.seed));
        std::fs::write(
            &file,
            history
                .iter()
                .map(|record| format!("{record:?}\n"))
                .collect::<String>(),
        )
        .unwrap();
        let first: String = breaches.iter().take(10).map(ToString::to_string).collect();
        panic!("{first}The history is in {}", file.display());
    }
    assert!(tally.faults() >= plan.faults && tally.operations() >= plan.operations);
    for fault in Fault::all(sessions) {
        assert!(tally.get(&format!("{fault:?}")) > 0, "no {fault:?}");
    }
}

// The proxies get a thread apart from the clients'.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_guarantees_hold_with_sessions_in_redis() {
    holds(Sessions::Redis).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_guarantees_hold_with_sessions_in_postgres() {
    holds(Sessions::Postgres).await;
}
