//! Linux-PAM, loaded when it is first needed, so that neither building nor running berth needs it.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::null_mut;

use anyhow::{Result, anyhow, ensure};

// From security/_pam_types.h.
const SUCCESS: c_int = 0;
const CONVERSATION_ERROR: c_int = 19;
const TTY: c_int = 3;
const ERROR_MESSAGE: c_int = 3;
const INFORMATION: c_int = 4;

#[repr(C)]
struct Message {
    style: c_int,
    text: *const c_char,
}

#[repr(C)]
struct Response {
    text: *mut c_char,
    code: c_int,
}

#[repr(C)]
struct Conversation {
    converse: unsafe extern "C" fn(c_int, *const *const Message, *mut *mut Response, *mut c_void) -> c_int,
    data: *mut c_void,
}

type Handle = *mut c_void;
type Step = unsafe extern "C" fn(Handle, c_int) -> c_int;

thread_local! {
    /// What the modules have said, such as the text of /etc/nologin.
    static SAID: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

pub(crate) struct Library {
    start: unsafe extern "C" fn(*const c_char, *const c_char, *const Conversation, *mut Handle) -> c_int,
    set_item: unsafe extern "C" fn(Handle, c_int, *const c_void) -> c_int,
    variables: unsafe extern "C" fn(Handle) -> *mut *mut c_char,
    explain: unsafe extern "C" fn(Handle, c_int) -> *const c_char,
    check_account: Step,
    open_session: Step,
    close_session: Step,
    end: Step,
}

/// # Safety
/// `text` is null, or ends with a NUL.
unsafe fn owned(text: *const c_char) -> String {
    // SAFETY: as the caller promises.
    if text.is_null() { String::new() } else { unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned() }
}

/// Takes messages, and answers no question: nobody is there to ask.
unsafe extern "C" fn converse(
    count: c_int,
    messages: *const *const Message,
    responses: *mut *mut Response,
    _: *mut c_void,
) -> c_int {
    let count = usize::try_from(count).unwrap_or(0);
    for index in 0..count {
        // SAFETY: Linux-PAM passes `count` pointers, each to a message with a C string.
        let (style, text) = unsafe { ((**messages.add(index)).style, owned((**messages.add(index)).text)) };
        if style != ERROR_MESSAGE && style != INFORMATION {
            return CONVERSATION_ERROR;
        }
        SAID.with_borrow_mut(|said| said.push(text));
    }
    // SAFETY: PAM gives a place for the pointer, and frees what it points to. Zeroes are empty responses.
    unsafe { *responses = libc::calloc(count, size_of::<Response>()).cast() };
    SUCCESS
}

/// # Safety
/// `library` is open, and `F` is the type of a pointer to its function `name`.
unsafe fn function<F>(library: *mut c_void, name: &CStr) -> Result<F> {
    // SAFETY: as the caller promises.
    let found = unsafe { libc::dlsym(library, name.as_ptr()) };
    ensure!(!found.is_null(), "libpam lacks {name:?}: install Linux-PAM");
    // SAFETY: as the caller promises, and it is not null.
    Ok(unsafe { std::mem::transmute_copy(&found) })
}

impl Library {
    pub(crate) fn load() -> Result<Self> {
        // SAFETY: the types are those of security/pam_appl.h, and the library is never closed. It is global, since some
        // modules use its functions without being linked to it.
        unsafe {
            let library = libc::dlopen(c"libpam.so.0".as_ptr(), libc::RTLD_NOW | libc::RTLD_GLOBAL);
            ensure!(!library.is_null(), "{}: install PAM, or unset policy.pam_service", owned(libc::dlerror()));
            Ok(Self {
                start: function(library, c"pam_start")?,
                set_item: function(library, c"pam_set_item")?,
                variables: function(library, c"pam_getenvlist")?,
                explain: function(library, c"pam_strerror")?,
                check_account: function(library, c"pam_acct_mgmt")?,
                open_session: function(library, c"pam_open_session")?,
                close_session: function(library, c"pam_close_session")?,
                end: function(library, c"pam_end")?,
            })
        }
    }

    /// Checks the account and opens a session, which acts on this process. `look` is given its variables, as
    /// NAME=VALUE, and then it is closed. For a child that ends soon: nothing is freed.
    pub(crate) fn in_session<T>(&self, service: &str, user: &str, look: impl FnOnce(Vec<String>) -> T) -> Result<T> {
        let (service, user) = (CString::new(service)?, CString::new(user)?);
        let (conversation, mut handle) = (Conversation { converse, data: null_mut() }, null_mut());
        // SAFETY: the strings and the conversation outlive the handle, which is used only between a start that has
        // succeeded and its end. The list of variables ends with a null pointer.
        unsafe {
            self.check((self.start)(service.as_ptr(), user.as_ptr(), &raw const conversation, &raw mut handle))?;
            // pam_access and pam_time refuse a login that has no terminal's name.
            self.check((self.set_item)(handle, TTY, c"berth".as_ptr().cast()))?;
            self.check((self.check_account)(handle, 0))?;
            self.check((self.open_session)(handle, 0))?;
            let list = (self.variables)(handle);
            let entries = (0..).map_while(|index| (!list.is_null()).then(|| *list.add(index)));
            let seen = look(entries.take_while(|entry| !entry.is_null()).map(|entry| owned(entry)).collect());
            (self.end)(handle, (self.close_session)(handle, 0));
            Ok(seen)
        }
    }

    fn check(&self, code: c_int) -> Result<()> {
        let said = SAID.take();
        if code == SUCCESS {
            return Ok(());
        }
        // SAFETY: Linux-PAM does not look at the handle, and returns a static string.
        let why = unsafe { owned((self.explain)(null_mut(), code)) };
        Err(anyhow!("{}", said.iter().fold(why, |why, more| format!("{why} ({:.300})", more.trim()))))
    }
}
