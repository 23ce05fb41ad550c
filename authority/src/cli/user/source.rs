//! A file of accounts. It is read through once before anything is stored, so that a doubt stops the
//! whole import.

use super::account::{self, Account, Context};
use super::columns::{Columns, Field, Sorted, plain};
use super::decode::{self, Text};
use super::layouts::{self, Shape};
use super::rows::{Row, Rows};
use super::{firebase::HashConfig, status, suspicion::Fear, suspicion::Look};
use anyhow::{bail, ensure};
use countersign_shared::clock::Time;
use encoding_rs::Encoding;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::File;
use std::io::{self, Seek};

/// Names of columns that are reported, and those whose look is remembered.
const MOST_REPORTED: usize = 100;
const MOST_REMEMBERED: usize = 10_000;
/// With more bad rows than this and no good one, the file is taken to be of the wrong shape.
const MOST_BAD_ALONE: u64 = 20;

pub struct Source {
    pub file: File,
    pub encoding: Option<&'static Encoding>,
    /// Of `--map` and `--ignore`.
    pub mappings: Vec<(String, Field)>,
    pub firebase: Option<HashConfig>,
}

/// What the first reading found.
pub struct Survey {
    /// The rows that are accounts, good or bad.
    pub total: u64,
    pub skipped: u64,
    pub unused_columns: BTreeSet<String>,
    pub notes: Vec<String>,
    context: Context,
}

/// Unread columns that look as if they matter, each with what is feared and the first line that
/// shows it.
#[derive(Default)]
struct Doubts {
    looks: HashMap<String, Look>,
    found: BTreeMap<String, (Fear, u64)>,
}

impl Doubts {
    fn examine(&mut self, row: &Sorted, line: u64) {
        if self.looks.len() > MOST_REMEMBERED {
            self.looks.clear();
        }
        let mut fears = Vec::new();
        let ban_fields = [
            Field::Disabled,
            Field::DisabledUntil,
            Field::Active,
            Field::Status,
        ];
        let has_ban_column = row.read.iter().any(|(field, _)| ban_fields.contains(field));
        let has_secret = row
            .all(Field::TotpSecret)
            .any(|cell| cell.text().is_some_and(|it| !it.trim().is_empty()));
        for cell in &row.unread {
            let look = *self
                .looks
                .entry(cell.name.clone())
                .or_insert_with(|| Look::of(&cell.name));
            // Its user keeps a second factor, whatever others are left out.
            if look == Look::Factor && has_secret {
                continue;
            }
            fears.extend(look.fear(cell, has_ban_column).map(|fear| (cell, fear)));
        }
        let statuses = row.all(Field::Status).filter(|cell| !cell.is_mapped);
        let unknown = statuses.filter(|cell| {
            cell.text()
                .and_then(|text| status::read(text.trim()))
                .is_none()
        });
        for (cell, fear) in fears
            .into_iter()
            .chain(unknown.map(|cell| (cell, Fear::State)))
        {
            if self.found.len() < MOST_REPORTED {
                self.found.entry(cell.name.clone()).or_insert((fear, line));
            }
        }
    }

    fn settle(self) -> anyhow::Result<()> {
        let Some((first, (first_fear, _))) = self.found.first_key_value() else {
            return Ok(());
        };
        let (_, field) = first_fear.describe();
        let each = self.found.iter().map(|(name, (fear, line))| {
            let (feared, _) = fear.describe();
            format!("`{name}` looks as if it {feared} (line {line})")
        });
        bail!(
            "nothing is imported, as a column is not understood: {}. For each, say what it holds with --map COLUMN=FIELD, \
             such as --map '{first}={field}', or leave it out with --ignore '{first}'",
            each.collect::<Vec<_>>().join("; ")
        )
    }
}

impl Source {
    fn rewound(&self) -> io::Result<File> {
        let mut file = self.file.try_clone()?;
        file.rewind().map(|()| file)
    }

    fn rows(&self, columns: &Columns) -> anyhow::Result<Rows> {
        Rows::open(
            || Ok(Text::new(Box::new(self.rewound()?), self.encoding)),
            columns,
        )
    }

    /// A row's cells by their meaning, and whether it is an account. The outer error is the whole
    /// file's.
    fn sort(
        &self,
        row: Row,
        columns: &Columns,
        now: Time,
    ) -> anyhow::Result<(Result<Sorted, String>, bool)> {
        Ok(
            match row
                .cells
                .map(|cells| layouts::rewrite(cells, self.firebase.as_ref(), now))
            {
                Ok(shape) => match shape? {
                    Shape::User(cells) => (columns.sort(cells), true),
                    Shape::Other(cells) => (columns.sort(cells), false),
                },
                Err(problem) => (Err(problem), true),
            },
        )
    }

    pub fn survey(&self, now: Time) -> anyhow::Result<Survey> {
        if self.encoding.is_none() {
            decode::check_code_page(self.rewound()?)?;
        }
        let columns = Columns::new(&self.mappings)?;
        let mut rows = self.rows(&columns)?;
        let context = Context { order: None, now };
        let mut survey = Survey {
            total: 0,
            skipped: 0,
            unused_columns: BTreeSet::new(),
            notes: Vec::new(),
            context,
        };
        let mut doubts = Doubts::default();
        let mut orders = BTreeSet::new();
        let mut named = BTreeSet::new();
        let mut has_good = false;
        let mut is_one_problem = true;
        let mut first_problem = None;
        for row in rows.by_ref() {
            let line = row.line;
            let (sorted, is_account) = self.sort(row, &columns, now)?;
            if let Ok(sorted) = &sorted {
                doubts.examine(sorted, line);
                orders.extend(account::orders(sorted));
                named.extend(sorted.named.iter().cloned());
                survey.note_unused(sorted);
            }
            if !is_account {
                survey.skipped += 1;
                continue;
            }
            survey.total += 1;
            if has_good {
                continue;
            }
            match sorted.and_then(|sorted| account::read(&sorted, context)) {
                Ok(_) => has_good = true,
                Err(problem) => {
                    is_one_problem &=
                        first_problem.get_or_insert((line, problem.clone())).1 == problem
                }
            }
        }
        for (column, _) in self.mappings.iter().filter(|_| survey.total > 0) {
            ensure!(
                named.contains(&plain(column)),
                "it has no column `{column}`{}",
                survey.listed()
            );
        }
        let is_wrong_shape =
            !has_good && survey.total > 1 && (is_one_problem || survey.total > MOST_BAD_ALONE);
        if let Some((line, problem)) = first_problem.filter(|_| is_wrong_shape) {
            bail!(
                "none of its {} rows can be imported. On line {line}, {problem}{}",
                survey.total,
                survey.listed()
            );
        }
        doubts.settle()?;
        survey.context.order = orders.first().copied().filter(|_| orders.len() == 1);
        survey.notes = rows.notes();
        Ok(survey)
    }

    /// The accounts, each with its line.
    pub fn accounts(
        &self,
        survey: &Survey,
    ) -> anyhow::Result<impl Iterator<Item = (u64, Result<Account, String>)>> {
        let columns = Columns::new(&self.mappings)?;
        let context = survey.context;
        Ok(self.rows(&columns)?.filter_map(move |row| {
            let line = row.line;
            // Only a file that has changed since its survey fails here.
            let (sorted, is_account) = self
                .sort(row, &columns, context.now)
                .unwrap_or_else(|error| (Err(error.to_string()), true));
            is_account.then(|| {
                (
                    line,
                    sorted.and_then(|sorted| account::read(&sorted, context)),
                )
            })
        }))
    }
}

impl Survey {
    fn note_unused(&mut self, row: &Sorted) {
        for cell in row.unread.iter().filter(|cell| !cell.name.is_empty()) {
            if self.unused_columns.len() < MOST_REPORTED
                && !self.unused_columns.contains(&cell.name)
            {
                self.unused_columns.insert(cell.name.clone());
            }
        }
    }

    /// The end of a message, to help with `--map`.
    fn listed(&self) -> String {
        match Vec::from_iter(self.unused_columns.iter().map(String::as_str)).join(", ") {
            none if none.is_empty() => none,
            names => format!(
                ". These columns are not read, and --map COLUMN=FIELD would read one: {names}"
            ),
        }
    }
}
