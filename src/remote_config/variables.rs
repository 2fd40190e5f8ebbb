//! Settings as environment variables, but for those that decide what code a process runs, or whom
//! it trusts and talks through.

use std::collections::BTreeMap;

/// Linux refuses to start a program with a variable of over 128 KiB, or with too many.
const MAX_VARIABLE_BYTES: usize = 64 << 10;
const MAX_BYTES: usize = 512 << 10;

/// Patterns, separated by spaces. A `*` at either end stands for anything.
const FORBIDDEN: [&str; 8] = [
    // The sidecar, and Spring's own ways to load more.
    "OUTRIGGER* SPRING_APPLICATION_JSON SPRING_CONFIG_* SPRING_MAIN_SOURCES* LOADER_* LOGGING_CONFIG",
    // The loader and the C library.
    "LD_* DYLD_* GLIBC_* GCONV_* MALLOC_* LIBPATH *LIBRARY_PATH HOSTALIASES LOCALDOMAIN RES_OPTIONS TZDIR \
     TMPDIR TMP TEMP TERMINFO* TERMCAP XDG_* GIO_* GTK_* QT_* ASAN_* LSAN_* TSAN_* UBSAN_*",
    // Shells, and programs that others start.
    "PATH HOME PWD OLDPWD USER LOGNAME SHELL SHELLOPTS BASH* ENV IFS PS0 PS1 PS2 PS3 PS4 PROMPT_COMMAND \
     GLOBIGNORE ZDOTDIR EDITOR VISUAL PAGER *_PAGER MANPAGER BROWSER LESS* GIT_* SSH_* SUDO_* *_ASKPASS CC CXX \
     MAKEFLAGS MAKEFILES KUBECONFIG DOCKER_HOST DOCKER_CONFIG AWS_CONFIG_FILE CURL_HOME WGETRC",
    // Proxies and trust.
    "*_PROXY SSL_CERT_* SSLKEYLOGFILE OPENSSL_* *_CA_BUNDLE GRPC_DEFAULT_SSL_ROOTS_FILE_PATH KRB5* SASL_PATH \
     PGSSLROOTCERT PGSERVICEFILE PGSYSCONFDIR",
    // Python and its servers.
    "PYTHON* _PYTHON* __PYVENV* PIP_* UV_* VIRTUAL_ENV CONDA_* GUNICORN_* UVICORN_* UWSGI_* FLASK_APP \
     DJANGO_SETTINGS_MODULE CELERY_CONFIG_MODULE CELERY_LOADER",
    // JavaScript.
    "NODE_* NPM_* YARN_* PNPM_* COREPACK_* BUN_* DENO_* TS_NODE_* ELECTRON_*",
    // The JVM and .NET.
    "JAVA* _JAVA* JDK_* JRE_* JVM_* *_JAVA_OPTIONS *_OPTS CATALINA_* MAVEN_* GRADLE_* DOTNET_* COMPLUS_* \
     CORECLR_* COR_* MONO_* ASPNETCORE_HOSTINGSTARTUP*",
    // Other languages.
    "PERL* RUBY* GEM_* BUNDLE_* PHPRC PHP_* LUA_* ERL_* ELIXIR_* JULIA_* R_* TCL* GODEBUG GOFLAGS GOPROXY \
     GOROOT GOENV GOTOOLCHAIN CARGO_* RUSTC* RUSTFLAGS",
];

#[derive(Default)]
pub struct Variables {
    pub all: BTreeMap<String, String>,
    /// The keys that give none.
    pub left_out: Vec<String>,
}

/// `db.pool[0].max-size` gives `DB_POOL_0_MAX_SIZE`. Of two keys with one name, the first counts.
pub fn as_variables(values: &BTreeMap<String, String>) -> Variables {
    let (mut variables, mut size) = (Variables::default(), 0);
    for (key, value) in values {
        let name = name_of(key);
        let own_size = name.len() + value.len();
        let fits = own_size <= MAX_VARIABLE_BYTES && size + own_size <= MAX_BYTES;
        let is_sound = name.starts_with(|c: char| !c.is_ascii_digit()) && name.is_ascii();
        match variables.all.get(&name) {
            Some(earlier) if earlier == value => {}
            None if fits && is_sound && !is_forbidden(&name) && !value.contains('\0') => {
                size += own_size;
                variables.all.insert(name, value.clone());
            }
            _ => variables.left_out.push(key.clone()),
        }
    }
    variables
}

fn name_of(key: &str) -> String {
    let key = key.replace(".[", "[").replace(']', "");
    key.chars().map(|c| if c.is_alphanumeric() { c.to_ascii_uppercase() } else { '_' }).collect()
}

fn is_forbidden(name: &str) -> bool {
    let matches = |pattern: &str| match (pattern.strip_prefix('*'), pattern.strip_suffix('*')) {
        (Some(end), _) => name.ends_with(end),
        (_, Some(start)) => name.starts_with(start),
        _ => name == pattern,
    };
    // CLASSPATH, LOCPATH, CDPATH and their like; `upload.path` is none of them.
    let is_search_path = name.ends_with("PATH") && !name.contains('_');
    is_search_path || FORBIDDEN.iter().flat_map(|line| line.split_whitespace()).any(matches)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(keys: &str) -> Vec<String> {
        let values = keys.split_whitespace().map(|key| (key.into(), "x".into())).collect();
        as_variables(&values).all.into_keys().collect()
    }

    #[test]
    fn no_spelling_of_a_key_gives_a_variable_that_runs_code() {
        let keys = "LD_PRELOAD ld.preload ld-library-path Path classpath PYTHONPATH pythonStartup \
            node.options java.tool.options _JAVA_OPTIONS jdk.java.options bash.env ENV http_proxy \
            https.proxy no-proxy outrigger.health-command rubyopt perl5opt dotnet.startup.hooks \
            gunicorn.cmd.args ssl.cert.file requests.ca.bundle git.ssh.command ld[preload] \
            LD_PRELOAD=x BASH_FUNC_ls%% spring.application.json 1st ſhell";
        assert_eq!(names(keys), [""; 0]);
    }

    #[test]
    fn keys_that_only_look_like_those_give_theirs() {
        assert_eq!(
            names("upload.path ldap.url proxy.host db.pool[0].max-size nodes.count user.name"),
            [
                "DB_POOL_0_MAX_SIZE",
                "LDAP_URL",
                "NODES_COUNT",
                "PROXY_HOST",
                "UPLOAD_PATH",
                "USER_NAME"
            ]
        );
    }

    #[test]
    fn what_no_environment_can_hold_is_left_out() {
        let values = [
            ("a", "x\0y".into()),
            ("b", "x".repeat(200 << 10)),
            ("c.d", "1".into()),
            ("c_d", "2".into()),
        ];
        let variables = as_variables(&values.map(|(key, value)| (key.into(), value)).into());
        assert_eq!(variables.left_out, ["a", "b", "c_d"]);
        assert_eq!(variables.all["C_D"], "1");
    }
}
