//! An ordered list of rules, of which a call need try only those that its path can meet.

use std::ops::Deref;

use foldhash::HashMap;

/// Segments beyond this many are left to the rule's own test, so a long path costs no more.
const DEPTH: usize = 8;

#[derive(Debug)]
pub struct ByPath<T> {
    items: Vec<T>,
    /// The items' positions in order, by their stems.
    positions: HashMap<Box<str>, Vec<usize>>,
    longest_stem: usize,
}

/// The empty text, and then `path` up to the end of each segment.
fn stems(path: &str) -> impl Iterator<Item = &str> {
    let slashes = path.bytes().enumerate().skip(1).filter(|(_, byte)| *byte == b'/');
    let ends = slashes.map(|(end, _)| end).chain([path.len()]).take(DEPTH);
    [0].into_iter().chain(ends).map(|end| &path[..end])
}

impl<T> ByPath<T> {
    /// Each item comes with the whole segments that a path must begin with to meet it, if any.
    pub(super) fn new<'a>(items: Vec<T>, starts: impl Iterator<Item = &'a str>) -> Self {
        let mut positions = HashMap::<Box<str>, Vec<usize>>::default();
        for (position, start) in starts.enumerate() {
            let stem = stems(start.trim_end_matches('/')).last().unwrap_or_default();
            positions.entry(stem.into()).or_default().push(position);
        }
        let longest_stem = positions.keys().map(|stem| stem.len()).max().unwrap_or(0);
        Self { items, positions, longest_stem }
    }

    /// Other items, for the same paths.
    pub fn map(&self, change: impl FnMut(&T) -> T) -> Self {
        Self {
            items: self.iter().map(change).collect(),
            positions: self.positions.clone(),
            ..*self
        }
    }

    /// In order and with their positions, the items that one of `paths` may meet.
    pub fn candidates(&self, paths: &[&str]) -> impl Iterator<Item = (usize, &T)> + use<'_, T> {
        let mut lists: Vec<&[usize]> = Vec::new();
        for path in paths {
            let stems = stems(path).take_while(|stem| stem.len() <= self.longest_stem);
            lists.extend(stems.filter_map(|stem| self.positions.get(stem)).map(Vec::as_slice));
        }
        std::iter::from_fn(move || {
            let next = *lists.iter().filter_map(|list| list.first()).min()?;
            lists.iter_mut().for_each(|list| *list = list.strip_prefix(&[next]).unwrap_or(list));
            Some((next, &self.items[next]))
        })
    }
}

impl<T> Default for ByPath<T> {
    fn default() -> Self {
        Self::new(Vec::new(), std::iter::empty())
    }
}

impl<T> Deref for ByPath<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_items_along_a_path_are_tried_each_once_and_in_order() {
        let starts = ["/a/b", "/c", "", "/a/", "/ab", "/a/b/c", "/a/b"];
        let list = ByPath::new(starts.to_vec(), starts.into_iter());
        let tried = |paths| list.candidates(paths).map(|(at, _)| at).collect::<Vec<_>>();
        assert_eq!(tried(&["/a/b"]), [0, 2, 3, 6]);
        assert_eq!(tried(&["/a/x", "/c/a"]), [1, 2, 3]);
        assert_eq!(tried(&[""]), [2]);
    }
}
