//! A property's name, in its many spellings.

/// The elements as they were written: `a.b[0].c` has `a`, `b`, `0` and `c`.
#[derive(Clone, Debug)]
pub struct Key(pub Vec<String>);

/// Stands around a list's index in [`Key::letters`].
pub const INDEX: char = '#';

impl Key {
    /// A dot within brackets does not separate.
    pub fn parse(text: &str) -> Self {
        let mut in_brackets = false;
        let elements = text.split(|c| {
            in_brackets = c == '[' || (in_brackets && c != ']');
            c == '[' || c == ']' || (c == '.' && !in_brackets)
        });
        Self(elements.filter(|element| !element.is_empty()).map(String::from).collect())
    }

    pub fn of_variable(name: &str) -> Self {
        if name.contains('.') {
            Self::parse(name)
        } else {
            Self::parse(&name.to_lowercase().replace('_', "."))
        }
    }

    /// What all spellings share. It has no dots, since a variable's `_` may stand for a `-`.
    pub fn letters(&self) -> String {
        self.0.iter().map(|element| letters(element)).collect()
    }

    /// For two keys with the same letters, whether they also have their dots in the same places.
    pub fn is_same(&self, other: &Self) -> bool {
        self.0.iter().map(|one| letters(one)).eq(other.0.iter().map(|one| letters(one)))
    }

    /// For a variable with the letters of `other`, whether it has a `_` for each of its dots.
    /// So `HOSTNAME` does not set `host.name`.
    pub fn spells(&self, other: &Self) -> bool {
        let mut length = 0;
        other.0.iter().all(|element| {
            length += letters(element).len();
            self.after(length).is_some()
        })
    }

    /// A list starts at 0. Any other first number may be a map's key, as in `errors[404]`.
    pub fn can_replace_list(&self) -> bool {
        let number = self.0.iter().find(|element| letters(element).starts_with(INDEX));
        number.is_none_or(|number| number == "0")
    }

    /// The elements after the first `length` letters, if an element ends there.
    pub fn after(&self, length: usize) -> Option<&[String]> {
        let (mut rest, mut taken) = (&self.0[..], 0);
        while taken < length {
            let (first, others) = rest.split_first()?;
            (rest, taken) = (others, taken + letters(first).len());
        }
        (taken == length).then_some(rest)
    }
}

pub fn letters(element: &str) -> String {
    if element.bytes().all(|byte| byte.is_ascii_digit()) {
        return format!("{INDEX}{element}{INDEX}");
    }
    element
        .chars()
        .filter(|c| c.is_alphanumeric() || *c == '/' || *c == '*')
        .flat_map(char::to_lowercase)
        .collect()
}
