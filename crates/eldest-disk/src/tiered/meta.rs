//! What is stored with an entry for refresh and tags. docs/tiered.md has the table.

use smallvec::SmallVec;

const VERSION: u8 = 1;

/// Each field is present only if those before it are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Meta {
    /// When the value was put or loaded, in nanoseconds since the Unix epoch.
    pub(super) stored_at: Option<u64>,
    /// The number of the latest tag removal when the value's put or load began.
    pub(super) last_removal: Option<u64>,
    /// A hash of all the tags that the value had then.
    pub(super) tags_hash: Option<u64>,
}

impl Meta {
    /// Takes no bytes, so the entry has the format of a cache without refresh and tags.
    pub(super) const EMPTY: Self = Self {
        stored_at: None,
        last_removal: None,
        tags_hash: None,
    };

    pub(super) fn encode(self) -> SmallVec<[u8; 32]> {
        let mut bytes = SmallVec::new();
        bytes.extend(self.stored_at.map(|_| VERSION));
        let fields = [self.stored_at, self.last_removal, self.tags_hash];
        for field in fields.into_iter().map_while(|field| field) {
            bytes.extend_from_slice(&field.to_le_bytes());
        }
        bytes
    }

    /// `None` for a version that this release does not know.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let fields = match bytes {
            [] => return Some(Self::EMPTY),
            [VERSION, fields @ ..] if matches!(fields.len(), 8 | 16 | 24) => fields.as_chunks().0,
            _ => return None,
        };
        let field = |at: usize| fields.get(at).copied().map(u64::from_le_bytes);
        Some(Self {
            stored_at: field(0),
            last_removal: field(1),
            tags_hash: field(2),
        })
    }
}
