//! The sixteen bits of a header that hold a namespace, a kind and an encoding.

/// Set only in attributes as they are stored, never in an [`Attributes`].
pub(super) const HAS_TIMERS: u16 = 1 << 8;

/// What an entry can say about itself. An entry that says nothing has a plain header.
///
/// ```text
/// 15 encoding 12 | 11 kind, for the application 9 | 8 timers | 7 namespace 0
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Attributes(pub(super) u16);

pub(crate) const MAX_KIND: u8 = 7;
/// How many compression dictionaries a header can tell apart.
pub(crate) const DICTIONARIES: usize = 14;

/// How a value is stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Encoding {
    Raw,
    /// With the id of its dictionary, from 1 to [`DICTIONARIES`].
    Compressed(u8),
    /// Raw, and to stay so, since it is being changed in place.
    Edited,
}

impl Attributes {
    #[inline(always)]
    pub(crate) fn new(namespace: u8, kind: u8) -> Self {
        Self(u16::from(kind & MAX_KIND) << 9 | u16::from(namespace))
    }

    /// Whether it has neither a namespace nor a kind.
    #[inline(always)]
    pub(crate) fn is_plain(self) -> bool {
        self.0 << 4 == 0
    }

    #[inline(always)]
    pub(crate) fn encoding(self) -> Encoding {
        match self.0 >> 12 {
            0 => Encoding::Raw,
            15 => Encoding::Edited,
            id => Encoding::Compressed(id as u8),
        }
    }

    #[inline(always)]
    pub(crate) fn dictionary(self) -> Option<u8> {
        if let Encoding::Compressed(id) = self.encoding() { Some(id) } else { None }
    }

    #[inline(always)]
    pub(crate) fn encoded(self, encoding: Encoding) -> Self {
        let bits = match encoding {
            Encoding::Raw => 0,
            Encoding::Compressed(id) => id.into(),
            Encoding::Edited => 15,
        };
        Self(self.0 & 0x0fff | bits << 12)
    }

    #[inline(always)]
    pub(crate) fn namespace(self) -> u8 {
        self.0 as u8
    }

    #[inline(always)]
    pub(crate) fn kind(self) -> u8 {
        (self.0 >> 9) as u8 & MAX_KIND
    }
}
