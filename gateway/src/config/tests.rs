use super::*;

const FULL: &str = r#"
data_dir = "tapewell-data"
listen = "127.0.0.1:9000"          # S3
admin_listen = "127.0.0.1:9001"

[cache]
path = "tapewell-data/cache"
capacity = "100 GiB"

[policy]
copies = 1
migrate_after = "1m"
pack_below = "4 MiB"
stub_size = "4 KiB"

[[library]]
name = "lib"
kind = "virtual"
path = "tapewell-data/library"
drives = 2
cartridges = 8
barcode_prefix = "TW"
capacity = "18 TB"
time_scale = 0.05
"#;

pub(super) fn environment(variables: &[(&str, &str)]) -> Environment {
    Environment(variables.iter().map(|(name, value)| (name.into(), value.into())).collect())
}

fn read(text: &str, variables: &[(&str, &str)]) -> Result<Config, String> {
    Source::new(text, Path::new("/site"), environment(variables)).read(Config::read).map_err(|error| error.to_string())
}

fn problems(text: &str) -> String {
    read(text, &[]).err().unwrap()
}

#[test]
fn an_empty_file_gives_the_documented_defaults() {
    assert!(read("", &[]).unwrap() == read(FULL, &[]).unwrap());
}

#[test]
fn the_template_shows_true_defaults_and_valid_examples() {
    let is_setting = |line: &&str| line.split_once(" = ").is_some_and(|(key, _)| !key.contains(' '));
    let uncomment = |mark: &str| {
        let lines = TEMPLATE.lines().map(|line| line.strip_prefix(mark).filter(is_setting).unwrap_or(line));
        read(&lines.collect::<Vec<_>>().join("\n"), &[]).unwrap()
    };
    let defaults = read("", &[]).unwrap();
    assert!(read(TEMPLATE, &[]).unwrap() == defaults);
    assert!(uncomment("# ") == defaults);
    assert_eq!(uncomment("# For example: ").node, "a");
}

#[test]
fn paths_start_at_the_file_and_default_under_data_dir() {
    let config = read("data_dir = './here'", &[]).unwrap();
    assert_eq!(config.cache.path.to_str(), Some("/site/here/cache"));
    assert_eq!(config.libraries[0].as_virtual().unwrap().path.to_str(), Some("/site/here/library"));
}

#[test]
fn every_problem_is_reported_with_its_key_line_and_nearest_spelling() {
    let message = problems("lisen = 1\n[cache]\ncapacity = '5G'\n[[library]]\nDrive = 1\nzebra = 2\n");
    let lines: Vec<_> = message.lines().collect();
    assert_eq!(lines[0], "configuration, line 1: unknown key `lisen`; did you mean `listen`?");
    assert!(lines[1].starts_with("configuration, line 3: `cache.capacity` cannot be \"5G\": G is ambiguous"));
    assert_eq!(lines[2], "configuration, line 5: unknown key `library.Drive`; did you mean `drives`?");
    assert!(lines[3].contains("line 6: unknown key `library.zebra`; the keys here are name, kind"));
}

#[test]
fn wrong_values_are_refused_with_their_rule() {
    for (text, expected) in [
        ("[policy]\ncopies = 0", "line 2: `policy.copies` must be from 1 to 8"),
        ("[cache]\ncapacity = 100", "at least 1 MiB"),
        ("[cache]\ncapacity = 100 GB", "line 2: `capacity`"),
        ("[cache]\ncapacity = “100 GB”", "curly quotes"),
        ("cache = 3", "must be a section"),
        ("listen = 9000", "an address and a port"),
        ("listen = '127.0.0.1:9001'", "must differ"),
        ("[[library]]\ntime_scale = nan", "must be from 0 to 1000"),
        ("[[library]]\nkind = 'robot'", "must be \"virtual\""),
        ("[[library]]\n[[library]]\nname = 'b'", "line 2: `library.path` is the same as an earlier"),
        ("[[library]]\nbarcode_prefix = 'ABCDE'\ncartridges = 10", "too few"),
    ] {
        assert!(problems(text).contains(expected), "{text}: {}", problems(text));
    }
}

#[test]
fn a_password_never_reaches_a_message() {
    for text in ["database = 'mysql://u:hunter2@h'", "database = postgres://u:hunter2@h", "databse = 'u:hunter2'"] {
        assert!(!problems(text).contains("hunter2"), "{}", problems(text));
    }
}

#[test]
fn variables_override_the_file_and_unrelated_ones_are_ignored() {
    let variables = [
        ("TAPEWELL_CACHE_CAPACITY", "2 GiB"),
        ("TAPEWELL_LIBRARY_DRIVES", "5"),
        ("TAPEWELL_LISTEN", ""),
        ("TAPEWELL_FIXTURES", "/somewhere"),
        ("TAPEWELL_CACHE", "anything"),
    ];
    for text in ["", FULL] {
        let config = read(text, &variables).unwrap();
        assert_eq!((config.cache.capacity, config.libraries[0].as_virtual().unwrap().drives), (2 * GIB, 5));
    }
    let message = read("", &[("TAPEWELL_POLICY_COPIES", "many")]).err().unwrap();
    assert!(message.starts_with("TAPEWELL_POLICY_COPIES: `policy.copies` must be a whole number"), "{message}");
}

#[test]
fn an_empty_list_of_libraries_means_none() {
    assert_eq!(read("library = []", &[]).unwrap().libraries, []);
}

#[test]
fn files_saved_on_windows_load_the_same() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("tapewell.toml");
    let load = |bytes: &[u8]| {
        std::fs::write(&file, bytes).unwrap();
        Source::open(Some(&file), Environment::default()).and_then(|source| source.read(Config::read))
    };
    let clean = FULL.replace("tapewell-data", "données");
    let expected = load(clean.as_bytes()).unwrap();
    for mark in ["", "\u{feff}"] {
        let text = format!("{mark}{}", clean.replace('\n', "\r\n"));
        let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert!(load(&bytes).unwrap() == expected);
        }
    }
    assert!(load(b"# caf\xe9\r\nnode = 'a'").is_ok());
    assert!(load(b"\ndata_dir = 'caf\xe9'").err().unwrap().to_string().contains("line 2 is not UTF-8"));
}
