//! Tables in Markdown, and progress.

use std::sync::LazyLock;
use std::time::Instant;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

pub struct Table {
    /// The first holds the headings.
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new<S: AsRef<str>>(headings: impl IntoIterator<Item = S>) -> Self {
        let mut table = Self { rows: Vec::new() };
        table.row(headings);
        table
    }

    pub fn row<S: AsRef<str>>(&mut self, cells: impl IntoIterator<Item = S>) {
        let escape = |cell: S| cell.as_ref().escape_debug().to_string().replace("\\'", "'");
        self.rows.push(cells.into_iter().map(escape).collect());
    }

    pub fn headings(&self) -> &[String] {
        &self.rows[0]
    }

    pub fn body(&self) -> &[Vec<String>] {
        &self.rows[1..]
    }

    pub fn print(&self) {
        let print = |row: &[String]| println!("| {} |", row.join(" | "));
        print(self.headings());
        println!("|---|{}", "--:|".repeat(self.headings().len() - 1));
        self.body().iter().for_each(|row| print(row));
        println!();
    }
}

/// Progress lines count their seconds from this call.
pub fn start_clock() {
    LazyLock::force(&START);
}

pub fn progress(message: std::fmt::Arguments<'_>) {
    eprintln!("[{:4.0} s] {message}", START.elapsed().as_secs_f64());
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}
