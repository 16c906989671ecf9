//! Exact FIFO and LRU, by weight.

use std::collections::VecDeque;

use foldhash::HashMap;

pub struct Simulated {
    room: usize,
    /// LRU if true, FIFO if not.
    renews: bool,
    /// Each key's weight, and the number of its latest place in `order`.
    held: HashMap<u32, (usize, u64)>,
    order: VecDeque<(u32, u64)>,
    places: u64,
}

impl Simulated {
    pub fn new(capacity: usize, renews: bool) -> Self {
        Self { room: capacity, renews, held: HashMap::default(), order: VecDeque::new(), places: 0 }
    }

    /// Says whether it was a hit, and stores the key if not.
    pub fn request(&mut self, id: u32, weight: usize) -> bool {
        let hit = self.held.contains_key(&id);
        if !hit {
            while self.room < weight {
                let Some((oldest, place)) = self.order.pop_front() else { return false };
                if let Some(&(weight, _)) = self.held.get(&oldest).filter(|held| held.1 == place) {
                    self.held.remove(&oldest);
                    self.room += weight;
                }
            }
            self.room -= weight;
        }
        if !hit || self.renews {
            self.places += 1;
            self.held.insert(id, (weight, self.places));
            self.order.push_back((id, self.places));
        }
        hit
    }
}

#[cfg(test)]
mod tests {
    use super::Simulated;

    #[test]
    fn a_hit_saves_a_key_under_lru_and_not_under_fifo() {
        for renews in [false, true] {
            let mut cache = Simulated::new(20, renews);
            let hits = [1, 2, 1, 3, 1].map(|id| cache.request(id, 10));
            assert_eq!(hits, [false, false, true, false, renews]);
        }
    }
}
