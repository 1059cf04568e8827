//! What `.slt` files cannot see: that the library and our automaton agree, and the limits.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::class::Class;
use super::*;

fn pattern(random: &mut StdRng, depth: usize) -> String {
    let mut item = || match random.random_range(0..10) {
        0 => [r"^", r"$", r"\y", r"\Y", r"\m", r"\M", "|", "|"].choose(random).unwrap().to_string(),
        kind => {
            let atom = match kind {
                1..4 if depth > 0 => format!("({})", pattern(random, depth - 1)),
                _ => ["a", "b", "é", ".", "[^a]", r"\s"].choose(random).unwrap().to_string(),
            };
            atom + ["", "", "*", "+", "?", "*?", "+?", "{1,2}"].choose(random).unwrap()
        }
    };
    [item(), item(), item()].concat()
}

#[test]
fn the_library_finds_the_same_matches_as_our_automaton() {
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..300 {
        let source = pattern(&mut random, 2);
        let flags = Flags::parse(["", "n", "i"].choose(&mut random).unwrap()).unwrap();
        let regex = Regex::compile(&source, flags).unwrap();
        let library = Library::build(&regex.tree).unwrap();
        for _ in 0..20 {
            let text: String = (0..random.random_range(0..8))
                .map(|_| *['a', 'a', 'b', 'B', 'é', ' ', '\n'].choose(&mut random).unwrap())
                .collect();
            let all = |library| {
                let mut search = regex.search_with(library, &text, 0).unwrap();
                std::iter::from_fn(|| search.next_match(false).unwrap().map(|found| found.span))
                    .collect::<Vec<_>>()
            };
            if library.suits(&text) {
                assert_eq!(all(Some(&library)), all(None), "{source} on {text:?}");
            }
        }
    }
}

#[test]
fn both_definitions_of_a_class_agree_on_ascii() {
    let names =
        "alnum alpha ascii blank cntrl digit graph lower print punct space upper word xdigit";
    for name in names.split(' ') {
        let class = Class::named(name, false).unwrap();
        let compiled = regex::Regex::new(&format!("[{}]", class.source)).unwrap();
        for character in '\0'..='\x7f' {
            let expected = compiled.is_match(&character.to_string());
            assert_eq!(class.contains(character), expected, "{name} {character:?}");
        }
    }
}

#[test]
fn deep_and_large_patterns_are_refused() {
    let nested = |depth| format!("{}a{}", "(b|".repeat(depth), ")?".repeat(depth));
    let deepest = Regex::compile(&nested(100), Flags::default()).unwrap();
    let found = deepest.search("a", 0).unwrap().next_match(true).unwrap().unwrap();
    assert_eq!(found.group(100), Some(0..1));

    let chained: String = (1..300).map(|group| format!(r"(\{group})")).collect();
    for source in [nested(101), "((a{255}){255}){255}".into(), format!("(a){chained}")] {
        assert_eq!(Regex::compile(&source, Flags::default()).err(), Some(too_complex()));
    }
}

#[test]
fn back_references_cannot_backtrack_without_end() {
    let regex = Regex::compile(r"^(a*)(a*)(a*)(a*)(a*)(.)\1\2\3\4\5\6$", Flags::default()).unwrap();
    let error = regex.is_match(&("a".repeat(200) + "b")).unwrap_err();
    assert_eq!(error.state, SqlState::PROGRAM_LIMIT_EXCEEDED);
}
