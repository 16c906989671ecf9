//! Tables in Markdown, and progress.

pub struct Table {
    columns: usize,
    text: String,
}

impl Table {
    pub fn new<S: AsRef<str>>(headings: impl IntoIterator<Item = S>) -> Self {
        let mut table = Self { columns: 0, text: String::new() };
        table.row(headings);
        table.text += &format!("|---|{}\n", "--:|".repeat(table.columns - 1));
        table
    }

    pub fn row<S: AsRef<str>>(&mut self, cells: impl IntoIterator<Item = S>) {
        self.columns = 0;
        for cell in cells {
            self.text += &format!("| {} ", cell.as_ref().escape_debug()).replace("\\'", "'");
            self.columns += 1;
        }
        self.text += "|\n";
    }

    pub fn print(&self) {
        println!("{}", self.text);
    }
}

pub fn progress(message: std::fmt::Arguments<'_>) {
    static START: std::sync::LazyLock<std::time::Instant> =
        std::sync::LazyLock::new(std::time::Instant::now);
    eprintln!("[{:4.0} s] {message}", START.elapsed().as_secs_f64());
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}
