//! A table with a column for each cache, and Larder's ratio to the fastest peer.

use crate::report::Table;
use crate::subjects::Name;

pub struct Comparison<'a> {
    caches: &'a [Name],
    table: Table,
}

impl<'a> Comparison<'a> {
    pub fn new(unit: &str, caches: &'a [Name]) -> Self {
        let names = caches.iter().map(Name::to_string);
        let table = Table::new([unit.into()].into_iter().chain(names).chain(["ratio".into()]));
        Self { caches, table }
    }

    /// Only what can evict is a cache, and counts in the ratio.
    pub fn rates(&mut self, title: &str, rates: &[(Name, f64)]) {
        let peers = rates.iter().filter(|(name, _)| name.evicts() && *name != Name::Larder);
        let best = peers.map(|&(_, rate)| rate).reduce(f64::max);
        let ratio = find(rates, Name::Larder).zip(best).map(|(ours, best)| ratio(ours, best));
        self.row(title, rates, 1, ratio);
    }

    /// A row that is not of rates, and has no ratio.
    pub fn figures(&mut self, title: &str, figures: &[(Name, f64)]) {
        self.row(title, figures, 2, None);
    }

    pub fn finish(self) -> Table {
        self.table
    }

    fn row(&mut self, title: &str, figures: &[(Name, f64)], places: usize, ratio: Option<String>) {
        let cell = |&name| find(figures, name).map(|figure| format!("{figure:.places$}"));
        let cells = self.caches.iter().map(cell).chain([ratio]).map(Option::unwrap_or_default);
        self.table.row([title.to_owned()].into_iter().chain(cells));
    }
}

pub fn ratio(rate: f64, base: f64) -> String {
    format!("{:.2}x", rate / base)
}

fn find(figures: &[(Name, f64)], name: Name) -> Option<f64> {
    figures.iter().find(|(other, _)| *other == name).map(|&(_, figure)| figure)
}
