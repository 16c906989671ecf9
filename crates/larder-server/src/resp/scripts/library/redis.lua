-- The `redis` table.

local shared = ...
local current, number_as_text = shared.current, shared.number_as_text
-- Runs a command. Returns its reply, and whether that is an error.
local dispatch: (is_resp3: boolean, ...any) -> (any, boolean) = shared.dispatch

local redis = {
    LOG_DEBUG = 0,
    LOG_VERBOSE = 1,
    LOG_NOTICE = 2,
    LOG_WARNING = 3,
    REPL_NONE = 0,
    REPL_AOF = 1,
    REPL_SLAVE = 2,
    REPL_REPLICA = 2,
    REPL_ALL = 3,
    REDIS_VERSION = shared.version,
}
shared.globals.redis = redis

local major, minor, patch = string.match(shared.version, "(%d+)%.(%d+)%.(%d+)")
redis.REDIS_VERSION_NUM = major * 2 ^ 16 + minor * 2 ^ 8 + patch

local function refuse(why: string): never
    error({ err = "ERR " .. why })
end

function redis.call(...: any): any
    local reply, is_error = dispatch(current.is_resp3, ...)
    if is_error then
        error(reply)
    end
    return reply
end

function redis.pcall(...: any): any
    return (dispatch(current.is_resp3, ...))
end

local function is_one_string(...: any): boolean
    return select("#", ...) == 1 and type((...)) == "string"
end

function redis.status_reply(...: any): { ok: string } | { err: string }
    if not is_one_string(...) then
        return { err = "ERR wrong number or type of arguments" }
    end
    return { ok = ... }
end

-- A single word is taken for a message that lacks its code.
function redis.error_reply(...: any): { err: string }
    if not is_one_string(...) then
        return { err = "ERR wrong number or type of arguments" }
    end
    local text = string.match(..., "^%-?(.*)")
    local code, message = string.match(text, "^([^ ]*) (.*)")
    message = string.match(message or text, "^[\r\n]*(.*[^\r\n])") or ""
    return { err = `{code or "ERR"} {message}` }
end

function redis.sha1hex(...: any): string
    if select("#", ...) ~= 1 then
        refuse("wrong number of arguments")
    end
    local text = number_as_text(...)
    return shared.sha1(if type(text) == "string" then text else "")
end

function redis.log(...: any): ()
    local words = table.pack(...)
    local level = tonumber(words[1])
    if words.n < 2 then
        refuse("redis.log() requires two arguments or more.")
    elseif not level then
        refuse("First argument must be a number (log level).")
    elseif not (level >= redis.LOG_DEBUG and level < redis.LOG_WARNING + 1) then
        refuse("Invalid debug level.")
    end
    local texts = {}
    for at = 2, words.n do
        local text = number_as_text(words[at])
        if type(text) == "string" then
            table.insert(texts, text)
        end
    end
    shared.log(math.floor(level), table.concat(texts, " "))
end

function redis.setresp(...: any): ()
    if select("#", ...) ~= 1 then
        refuse("redis.setresp() requires one argument.")
    end
    local version = tonumber((...))
    if version ~= 2 and version ~= 3 then
        refuse("RESP version must be 2 or 3.")
    end
    current.is_resp3 = version == 3
end

-- Larder has no replicas, no debugger, and one user who may do anything. These give the answers
-- that Redis gives in that case.

function redis.replicate_commands(): boolean
    return true
end

function redis.set_repl(...: any): ()
    if select("#", ...) ~= 1 then
        refuse("redis.set_repl() requires two arguments.")
    end
    local flags = tonumber((...)) or 0
    if flags < redis.REPL_NONE or flags > redis.REPL_ALL then
        refuse("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")
    end
end

function redis.breakpoint(): boolean
    return false
end

function redis.debug(): () end

function redis.acl_check_cmd(name: any): boolean
    if not shared.is_command(shared.string_argument(name, 1, "acl_check_cmd")) then
        refuse("Invalid command passed to redis.acl_check_cmd()")
    end
    return true
end
