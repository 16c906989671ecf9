-- Lua 5.1's standard library, from Luau's. A function is replaced where Luau's writes numbers
-- differently, keeps state, or could run for long without a check of the time limit.

local shared = ...
local globals, raise, bad_argument = shared.globals, shared.raise, shared.bad_argument
local number_argument = shared.number_argument

-- What a run may change. It is reset before each.
local current = {}
shared.current = current

-- The most byte comparisons that one step of a search may cost.
local LONGEST_STEP = 2 ^ 29

local function pick(from, names, into)
    for name in string.gmatch(names, "%S+") do
        into[name] = from[name]
    end
    return into
end

local function number_as_text(value)
    if type(value) ~= "number" then
        return value
    elseif value % 1 == 0 and math.abs(value) < 1e14 then
        return tostring(value)
    end
    return string.format("%.14g", value)
end
shared.number_as_text = number_as_text

function shared.string_argument(value, position, name)
    value = number_as_text(value)
    if type(value) ~= "string" then
        bad_argument(position, name, `string expected, got {type(value)}`)
    end
    return value
end
local string_argument = shared.string_argument

pick(_G, "assert error gcinfo getmetatable ipairs next pairs rawequal rawget rawset", globals)
pick(_G, "select setmetatable tonumber type unpack", globals)
globals._G, globals._VERSION, globals.__concat_operand = globals, "Lua 5.1", number_as_text

function globals.tostring(value)
    return tostring(number_as_text(value))
end

-- The collector's settings would outlast the run, so they are ignored.
function globals.collectgarbage(option)
    if option == "count" then
        return collectgarbage("count")
    elseif option == nil or option == "collect" or option == "step" then
        collectgarbage("collect")
    end
    return option == "step" or 0
end

function globals.loadstring(source)
    local body, why = shared.compile(string_argument(source, 1, "loadstring"))
    if body then
        return body
    end
    return nil, why
end

function globals.load(read)
    local pieces = {}
    repeat
        local piece = read() or ""
        table.insert(pieces, piece)
    until piece == ""
    return globals.loadstring(table.concat(pieces))
end

local strings = pick(string, "byte char rep", {})
globals.string = strings

for name, native in pick(string, "len lower reverse sub upper", {}) do
    strings[name] = function(text, ...)
        return native(number_as_text(text), ...)
    end
end

-- Luau checks the time between the steps of a match, but one step can compare every byte of the
-- text with every byte of a set.
local function matching(name)
    local native = string[name]
    return function(text, pattern, ...)
        text, pattern = string_argument(text, 1, name), string_argument(pattern, 2, name)
        if #text * #pattern > LONGEST_STEP and string.find(pattern, "[", 1, true) then
            raise("pattern too complex for a string of this length")
        end
        return native(text, pattern, ...)
    end
end
strings.match, strings.gsub = matching("match"), matching("gsub")
strings.gmatch, strings.gfind = matching("gmatch"), matching("gmatch")

local find_pattern = matching("find")

-- Luau's search for plain text takes quadratic time at worst, and never checks it.
function strings.find(text, pattern, from, is_plain)
    text, pattern = string_argument(text, 1, "find"), string_argument(pattern, 2, "find")
    if #text * #pattern <= LONGEST_STEP then
        return string.find(text, pattern, from, is_plain)
    elseif not is_plain and select(2, string.find(pattern, "^[^%^$*+?.(%[%%%-]*")) < #pattern then
        return find_pattern(text, pattern, from)
    end
    from = math.modf(number_argument(from or 1, 3, "find"))
    local skipped = if from > 0 then math.min(from - 1, #text) else 0
    if from < 0 then
        skipped = math.max(#text + from, 0)
    end
    local at = shared.search(text, pattern, skipped)
    if at then
        return skipped + at + 1, skipped + at + #pattern
    end
    return nil
end

function strings.format(template, ...)
    template = string_argument(template, 1, "format")
    local values, position = table.pack(...), 0
    for conversion in string.gmatch(template, "%%[-+ #%d.]*(.?)") do
        if conversion ~= "%" then
            position += 1
        end
        if conversion == "s" or conversion == "q" then
            values[position] = number_as_text(values[position])
        end
    end
    return string.format(template, unpack(values, 1, values.n))
end

local tables = pick(table, "foreach foreachi getn insert maxn remove", {})
globals.table = tables

function tables.concat(list, separator, first, last)
    if type(list) ~= "table" then
        bad_argument(1, "concat", `table expected, got {type(list)}`)
    end
    local texts, count = {}, 0
    for at = first or 1, last or #list do
        local text = number_as_text(rawget(list, at))
        if type(text) ~= "string" then
            raise(`invalid value ({type(text)}) at index {at} in table for 'concat'`)
        end
        count += 1
        texts[count] = text
    end
    return table.concat(texts, number_as_text(separator))
end

local function less(a, b)
    return a < b
end

-- The time is checked only when the order is a function.
function tables.sort(list, order)
    table.sort(list, order or less)
end

local maths = pick(math, "abs acos asin atan atan2 ceil cos cosh deg exp floor fmod frexp huge", {})
globals.math = pick(math, "ldexp log log10 max min modf pi pow rad sin sinh sqrt tan tanh", maths)
maths.mod = math.fmod

-- POSIX's lrand48, so that a seed gives the numbers that it gives in Redis. Its 48 bits are
-- multiplied in halves, whose products a double holds exactly.
local HALF = 2 ^ 24

local function lrand48()
    local seed = current.seed or math.floor(math.random() * HALF * HALF)
    local high, low = seed // HALF, seed % HALF
    local sum = low * 0xECE66D + 11
    seed = (high * 0xECE66D + low * 0x5DE + sum // HALF) % HALF * HALF + sum % HALF
    current.seed = seed
    return seed // 2 ^ 17
end

local function integer_argument(value, position, name)
    return (math.modf(number_argument(value, position, name)))
end

function maths.randomseed(seed)
    current.seed = integer_argument(seed, 1, "randomseed") % 2 ^ 32 * 2 ^ 16 + 0x330E
end

function maths.random(...)
    local count, fraction = select("#", ...), lrand48() % (2 ^ 31 - 1) / (2 ^ 31 - 1)
    if count == 0 then
        return fraction
    elseif count > 2 then
        raise("wrong number of arguments")
    end
    local least = if count == 2 then integer_argument((...), 1, "random") else 1
    local most = integer_argument((select(count, ...)), count, "random")
    if least > most then
        bad_argument(count, "random", "interval is empty")
    end
    return math.floor(fraction * (most - least + 1)) + least
end
