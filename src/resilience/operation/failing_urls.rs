//! Which URLs of an operation fail. One id that always fails must not condemn the others.

/// With more URLs than this failing in a row, it is the operation that fails.
const KEPT: usize = 4;
const FAILURES: u8 = 3;

/// It hears of calls after their retries. A URL is a digest of a path and its query.
#[derive(Clone, Copy, Debug, Default)]
pub struct FailingUrls {
    /// The one that failed last comes first.
    latest: [Failed; KEPT],
    /// The different URLs that have failed since any succeeded.
    new_in_a_row: u8,
}

#[derive(Clone, Copy, Debug, Default)]
struct Failed {
    url: u64,
    in_a_row: u8,
    /// Whether another URL has succeeded in the meantime.
    is_alone: bool,
}

impl FailingUrls {
    pub fn note(&mut self, url: u64, failed: bool) {
        if !failed && self.latest[0].in_a_row == 0 {
            return;
        }
        let known = self.latest.iter().position(|own| own.url == url && own.in_a_row > 0);
        if !failed {
            self.new_in_a_row = 0;
            self.latest.iter_mut().for_each(|own| own.is_alone = true);
            if let Some(position) = known {
                self.latest[position].in_a_row = 0;
                self.latest[position..].rotate_left(1);
            }
            return;
        }
        let before =
            known.map_or(Failed { url, ..Failed::default() }, |position| self.latest[position]);
        self.latest[..=known.unwrap_or(KEPT - 1)].rotate_right(1);
        self.latest[0] = Failed { in_a_row: before.in_a_row.saturating_add(1), ..before };
        self.new_in_a_row = self.new_in_a_row.saturating_add(known.is_none().into());
    }

    pub fn is_empty(&self) -> bool {
        self.latest.iter().all(|own| !self.contains(own.url))
    }

    /// Whether a call to it is bound to fail, wherever it is sent.
    pub fn contains(&self, url: u64) -> bool {
        usize::from(self.new_in_a_row) > KEPT || self.find(url).is_some()
    }

    /// Whether it is, while other URLs of the operation work.
    pub fn singles_out(&self, url: u64) -> bool {
        self.find(url).is_some_and(|own| own.is_alone)
    }

    fn find(&self, url: u64) -> Option<&Failed> {
        self.latest.iter().find(|own| own.in_a_row >= FAILURES && own.url == url)
    }
}
