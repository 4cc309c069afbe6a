-- For wrk. Arguments: a file of request targets, the method, and the body's size.
local targets, body, sent = {}, nil, 0

function init(args)
  for line in io.lines(args[1]) do targets[#targets + 1] = line end
  wrk.method = args[2]
  if wrk.method == "PUT" then body = io.open("/dev/urandom", "rb"):read(tonumber(args[3])) end
end

function request()
  sent = sent + 1
  return wrk.format(nil, targets[sent % #targets + 1], nil, body)
end

function done(summary)
  local e = summary.errors
  local errors = e.connect + e.read + e.write + e.status + e.timeout
  print(string.format('{"requests": %d, "seconds": %f, "errors": %d}', summary.requests, summary.duration / 1e6, errors))
end
