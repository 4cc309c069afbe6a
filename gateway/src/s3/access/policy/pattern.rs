//! Text in a policy that may hold wildcards and variables.

#[derive(Debug, Clone, Copy, PartialEq)]
enum Token {
    Literal(char),
    AnyOne,
    AnyRun,
    /// `${aws:username}`
    User,
}

#[derive(Debug, Clone, Copy)]
pub struct Syntax {
    pub wildcards: bool,
    pub variables: bool,
}

#[derive(Debug, Clone)]
pub struct Pattern(Vec<Token>);

impl Pattern {
    pub fn parse(mut text: &str, syntax: Syntax) -> Result<Self, String> {
        let mut tokens = Vec::new();
        while let Some(character) = text.chars().next() {
            let variable = text.strip_prefix("${").filter(|_| syntax.variables).and_then(|rest| rest.split_once('}'));
            if let Some((name, rest)) = variable {
                tokens.push(match name.to_ascii_lowercase().as_str() {
                    "aws:username" | "aws:userid" => Token::User,
                    "*" => Token::Literal('*'),
                    "?" => Token::Literal('?'),
                    "$" => Token::Literal('$'),
                    _ => return Err(format!("the variable {name:?} is not supported")),
                });
                text = rest;
                continue;
            }
            tokens.push(match character {
                '*' if syntax.wildcards => Token::AnyRun,
                '?' if syntax.wildcards => Token::AnyOne,
                _ => Token::Literal(character),
            });
            text = &text[character.len_utf8()..];
        }
        Ok(Self(tokens))
    }

    pub fn is_literal(&self) -> bool {
        self.0.iter().all(|token| matches!(token, Token::Literal(_)))
    }

    /// Without a `user`, a pattern that names one matches nothing.
    pub fn matches(&self, text: &str, user: Option<&str>) -> bool {
        let (mut tokens, mut rest) = (self.0.as_slice(), text);
        // Only the latest `*` need ever take more, so there is no deeper backtracking.
        let mut after_star = None;
        loop {
            let remainder = match tokens.first() {
                None if rest.is_empty() => return true,
                None => None,
                Some(Token::AnyRun) => {
                    after_star = Some((&tokens[1..], rest));
                    Some(rest)
                }
                Some(Token::AnyOne) => rest.strip_prefix(|_| true),
                Some(Token::Literal(character)) => rest.strip_prefix(*character),
                Some(Token::User) => user.and_then(|user| rest.strip_prefix(user)),
            };
            (tokens, rest) = match remainder {
                Some(remainder) => (&tokens[1..], remainder),
                None => {
                    let longer = after_star.and_then(|(tokens, rest)| Some((tokens, rest.strip_prefix(|_| true)?)));
                    let Some(longer) = longer else { return false };
                    *after_star.insert(longer)
                }
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const FULL: Syntax = Syntax { wildcards: true, variables: true };

    fn by_recursion(pattern: &[char], text: &[char]) -> bool {
        match (pattern, text) {
            ([], _) => text.is_empty(),
            (['*', after @ ..], _) => (0..=text.len()).any(|taken| by_recursion(after, &text[taken..])),
            ([wanted, after @ ..], [found, rest @ ..]) => {
                (*wanted == '?' || wanted == found) && by_recursion(after, rest)
            }
            (_, []) => false,
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn wildcards_match_as_their_definition_says(pattern in "[aé*?]{0,6}", text in "[aé]{0,7}") {
            let expected = by_recursion(&Vec::from_iter(pattern.chars()), &Vec::from_iter(text.chars()));
            prop_assert_eq!(Pattern::parse(&pattern, FULL).unwrap().matches(&text, None), expected);
        }
    }

    #[test]
    fn variables_stand_for_the_user_or_a_literal() {
        let pattern = Pattern::parse("home/${aws:username}/${*}*", FULL).unwrap();
        assert!(pattern.matches("home/ann/*x", Some("ann")));
        assert!(!pattern.matches("home/ann/x", Some("ann")));
        assert!(!pattern.matches("home/ann/*x", Some("an")));
        assert!(!pattern.matches("home//*x", None));
    }
}
