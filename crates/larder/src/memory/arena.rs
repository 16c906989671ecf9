//! Hands out runs of addresses, maps regions as they are needed, and knows what is resident.
//!
//! Address space is plentiful and memory is not. So a request that fits in no resident hole is
//! given untouched addresses, and the pool pays for them by discarding idle pages elsewhere:
//! nothing has to move to make a large value contiguous.

use std::ops::{Range, RangeInclusive};

use super::bitmap::{BLOCK_UNITS, Free};
use super::os::{HUGE_PAGE, Mapping};
use super::space::{Space, Usage};
use super::{Address, Regions, UNIT};

/// A hole is used whole if less than this many units would be left of it.
const SLIVER: usize = 1536 / UNIT;
/// A smaller cache would notice the memory of a huge page that is touched before it is needed.
const RESIDENT_TO_LOOK_AHEAD: usize = 128 << 20;
/// Address space that a new region must leave to the rest of the program.
const LEFT_FOR_OTHERS: usize = 24 << 20;

/// Which hole a request prefers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Placement {
    /// One that needs no page fault.
    Resident,
    /// The lowest, which packs extents together.
    Lowest,
}

pub(super) struct Arena {
    /// How many blocks each region has. Zero until it is mapped.
    blocks: [u32; Address::REGIONS],
    /// `None` while all of a region is free and not resident.
    spaces: [Option<Box<Space>>; Address::REGIONS],
    /// Units in a system page.
    page: usize,
    /// The huge page that a growing cache will need next.
    next_page: Option<Address>,
}

/// The region of an address, and the units from there.
fn split(address: Address, len: usize) -> (usize, Range<usize>) {
    let region = address.region();
    let start = address.offset_from(Address::of_region(region));
    (region, start / UNIT..(start + len).div_ceil(UNIT))
}

impl Arena {
    pub(super) fn new(page_size: usize) -> Self {
        let (blocks, spaces) = Default::default();
        Self { blocks, spaces, page: page_size / UNIT, next_page: None }
    }

    pub(super) fn usage(&self) -> Usage {
        let each = self.spaces.iter().flatten().map(|space| space.usage());
        each.fold(Usage::default(), |sum, usage| Usage {
            resident: sum.resident + usage.resident,
            idle: sum.idle + usage.idle,
            taken: sum.taken + usage.taken,
        })
    }

    /// The length of each region, in bytes.
    pub(super) fn mapped(&self) -> impl Iterator<Item = usize> {
        self.blocks.into_iter().map(|blocks| blocks as usize * HUGE_PAGE)
    }

    pub(super) fn could_map_more() -> bool {
        Mapping::new(2 * LEFT_FOR_OTHERS).is_some()
    }

    /// Takes the largest of `sizes`, or any of them that fills a resident hole. The pages are not
    /// yet committed. `None` if the system refuses.
    pub(super) fn take(
        &mut self,
        regions: &Regions,
        sizes: RangeInclusive<usize>,
        placement: Placement,
    ) -> Option<(Address, usize)> {
        let (least, best) = (sizes.start().div_ceil(UNIT), sizes.end().div_ceil(UNIT));
        let resident = (placement == Placement::Resident).then(|| self.resident_hole(least, best));
        let (region, units) = resident.flatten().or_else(|| {
            let (region, start) = self.lowest_hole(best).or_else(|| self.map(regions, best))?;
            Some((region, start..start + best))
        })?;
        if self.spaces[region].is_none() {
            let space = Space::new(region, self.blocks[region] as usize, self.page)?;
            self.spaces[region] = Some(Box::new(space));
        }
        self.edit(regions, region, |space| space.take(regions, units.clone()));
        Some((Address::of_region(region) + units.start * UNIT, units.len() * UNIT))
    }

    fn resident_hole(&self, least: usize, best: usize) -> Option<(usize, Range<usize>)> {
        self.spaces.iter().enumerate().find_map(|(region, space)| {
            let space = space.as_ref()?;
            let start = space.first_fit(Free::Resident, least)?;
            let hole = if least < best { space.hole_len(start, best + SLIVER) } else { best };
            Some((region, start..start + if hole < best + SLIVER { hole } else { best }))
        })
    }

    fn lowest_hole(&self, units: usize) -> Option<(usize, usize)> {
        self.spaces.iter().enumerate().find_map(|(region, space)| match space {
            Some(space) => Some((region, space.first_fit(Free::Any, units)?)),
            None => (self.blocks[region] as usize * BLOCK_UNITS >= units).then_some((region, 0)),
        })
    }

    /// Maps the smallest new region that can hold `units`. Under a limit on address space, it
    /// settles for a part of the region.
    fn map(&mut self, regions: &Regions, units: usize) -> Option<(usize, usize)> {
        let needed = (units * UNIT).next_multiple_of(HUGE_PAGE);
        let most = |region| usize::try_from(Address::of_region(region).bits()).unwrap_or(1 << 30);
        let region =
            (0..Address::REGIONS).find(|&at| self.blocks[at] == 0 && most(at) >= needed)?;
        let mut len = most(region);
        loop {
            let headroom = Mapping::new(LEFT_FOR_OTHERS);
            if headroom.is_some() && regions.map(region, len) {
                self.blocks[region] = (len / HUGE_PAGE) as u32;
                return Some((region, 0));
            } else if len == needed {
                return None;
            }
            len = (len / 4 * 3 / HUGE_PAGE * HUGE_PAGE).max(needed);
        }
    }

    /// Counts these bytes' pages as resident. Residency may grow by `spare` bytes in all.
    pub(super) fn commit(&mut self, regions: &Regions, address: Address, len: usize, spare: usize) {
        let (region, units) = split(address, len);
        let huge = self.edit(regions, region, |space| space.commit(regions, units, spare));
        let next = match huge {
            Some(block) => block + 1,
            None => {
                address.offset_from(Address::of_region(region)).saturating_add(len) / HUGE_PAGE + 1
            }
        };
        // The next block is untouched only while the cache grows into new addresses.
        if spare >= len + 2 * HUGE_PAGE
            && self.usage().resident >= RESIDENT_TO_LOOK_AHEAD
            && self.edit(regions, region, |space| space.commit_ahead(regions, next))
        {
            self.next_page = Some(Address::of_region(region) + next * HUGE_PAGE);
        }
    }

    pub(super) fn take_next_page(&mut self) -> Option<Address> {
        self.next_page.take()
    }

    /// Whether the huge page at `address` counts as resident.
    pub(super) fn is_resident(&self, address: Address) -> bool {
        let (region, units) = split(address, 0);
        let space = self.spaces[region].as_ref();
        space.is_some_and(|space| space.is_wholly_resident(units.start / BLOCK_UNITS))
    }

    pub(super) fn give_back(&mut self, regions: &Regions, address: Address, len: usize) {
        let (region, units) = split(address, len);
        self.edit(regions, region, |space| space.give_back(regions, units));
    }

    /// Gives back the pages of bytes that were just taken, until they are committed.
    pub(super) fn discard(&mut self, regions: &Regions, address: Address, len: usize) {
        let (region, units) = split(address, len);
        self.edit(regions, region, |space| space.discard(regions, units));
    }

    /// Gives back one run of idle pages, of about `wanted` bytes at most. False if there is none.
    pub(super) fn discard_idle(&mut self, regions: &Regions, wanted: usize) -> bool {
        let has_idle =
            |space: &Option<Box<Space>>| space.as_ref().is_some_and(|s| s.usage().idle > 0);
        self.spaces.iter().rposition(has_idle).is_some_and(|region| {
            self.edit(regions, region, |space| space.discard_idle(regions, wanted.div_ceil(UNIT)))
        })
    }

    /// The free bytes that share a page with these, and so count as used.
    pub(super) fn stranded_beside(&self, address: Address, len: usize) -> usize {
        let (region, units) = split(address, len);
        self.spaces[region].as_ref().map_or(0, |space| space.stranded_beside(units) * UNIT)
    }

    /// Whether these bytes would fit in an earlier region.
    pub(super) fn fits_earlier(&self, address: Address, len: usize) -> bool {
        let (region, units) = split(address, len);
        self.lowest_hole(units.len()).is_some_and(|(earlier, _)| earlier < region)
    }

    fn edit<R>(&mut self, regions: &Regions, at: usize, change: impl FnOnce(&mut Space) -> R) -> R {
        let space = self.spaces[at].as_mut().expect("the region is in use");
        let result = change(space);
        if space.is_untouched() {
            space.reset_advice(regions);
            self.spaces[at] = None;
        }
        result
    }
}
