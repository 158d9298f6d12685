package message

// Kind is the type of thing that a policy rule, a target or a list entry refers to.
type Kind string

// Each kind has the name of its rule in a policy. Only rules have the kind Method.
const (
	Tool     Kind = "tool"
	Prompt   Kind = "prompt"
	Resource Kind = "resource"
	Method   Kind = "method"
)

// ListenMethod is the method that opens a stream of notifications under MCP 2026-07-28.
const ListenMethod = "subscriptions/listen"

// MethodInfo describes how a JSON-RPC method is parsed and authorized.
type MethodInfo struct {
	// Known is true for the methods of MCP 2025-06-18, 2025-11-25 and 2026-07-28, and of the tasks
	// and skills extensions. tasks/list is left out, because it shows one user another's tasks.
	Known bool
	// AllowsAnonymous is true if the method needs no token under a policy that has a public rule,
	// unless a rule for the method says otherwise. Each of the message's targets must still be
	// public.
	AllowsAnonymous bool
	// ReturnsList is true if the result is a list of tools, prompts, resources or skills.
	ReturnsList bool
	// Retired is true for a method that names a resource, and that MCP 2026-07-28 has removed.
	Retired bool

	// requiresNameHeader is true if MCP 2026-07-28 requires the method's target in Mcp-Name.
	requiresNameHeader bool
	// readParams copies the method's targets or task from its params into the message. It is nil
	// for a method that has neither.
	readParams func(*Message, params) error
}

// methods describes every known method. To support a new method of MCP, add it here.
var methods = map[string]MethodInfo{
	"tools/call":               {Known: true, AllowsAnonymous: true, requiresNameHeader: true, readParams: callParamsReader(Tool)},
	"prompts/get":              {Known: true, AllowsAnonymous: true, requiresNameHeader: true, readParams: callParamsReader(Prompt)},
	"resources/read":           {Known: true, AllowsAnonymous: true, requiresNameHeader: true, readParams: readURIParams},
	"resources/subscribe":      {Known: true, AllowsAnonymous: true, Retired: true, readParams: readURIParams},
	"resources/unsubscribe":    {Known: true, AllowsAnonymous: true, Retired: true, readParams: readURIParams},
	"resources/directory/read": {Known: true, AllowsAnonymous: true, ReturnsList: true, readParams: readURIParams},
	"skills/get":               {Known: true, AllowsAnonymous: true, readParams: readURIParams},
	"completion/complete":      {Known: true, AllowsAnonymous: true, readParams: readCompletionParams},
	ListenMethod:               {Known: true, AllowsAnonymous: true, readParams: readListenParams},

	"tools/list":               {Known: true, AllowsAnonymous: true, ReturnsList: true},
	"prompts/list":             {Known: true, AllowsAnonymous: true, ReturnsList: true},
	"resources/list":           {Known: true, AllowsAnonymous: true, ReturnsList: true},
	"resources/templates/list": {Known: true, AllowsAnonymous: true, ReturnsList: true},
	"skills/list":              {Known: true, ReturnsList: true},

	"initialize":       {Known: true, AllowsAnonymous: true},
	"server/discover":  {Known: true, AllowsAnonymous: true},
	"ping":             {Known: true, AllowsAnonymous: true},
	"logging/setLevel": {Known: true, AllowsAnonymous: true},

	"tasks/get":    {Known: true, readParams: readTaskParams},
	"tasks/result": {Known: true, readParams: readTaskParams},
	"tasks/update": {Known: true, readParams: readTaskParams},
	"tasks/cancel": {Known: true, readParams: readTaskParams},

	"sampling/createMessage": {Known: true},
	"elicitation/create":     {Known: true},
	"roots/list":             {Known: true},

	"notifications/initialized":                {Known: true, AllowsAnonymous: true},
	"notifications/cancelled":                  {Known: true, AllowsAnonymous: true},
	"notifications/progress":                   {Known: true, AllowsAnonymous: true},
	"notifications/message":                    {Known: true, AllowsAnonymous: true},
	"notifications/roots/list_changed":         {Known: true, AllowsAnonymous: true},
	"notifications/tools/list_changed":         {Known: true, AllowsAnonymous: true},
	"notifications/prompts/list_changed":       {Known: true, AllowsAnonymous: true},
	"notifications/resources/list_changed":     {Known: true, AllowsAnonymous: true},
	"notifications/resources/updated":          {Known: true, AllowsAnonymous: true},
	"notifications/elicitation/complete":       {Known: true, AllowsAnonymous: true},
	"notifications/subscriptions/acknowledged": {Known: true, AllowsAnonymous: true},
	"notifications/tasks":                      {Known: true, AllowsAnonymous: true},
	"notifications/tasks/status":               {Known: true, AllowsAnonymous: true},
}

// MethodName returns the method with which a client uses a tool, a prompt or a resource.
func (k Kind) MethodName() string {
	switch k {
	case Tool:
		return "tools/call"
	case Prompt:
		return "prompts/get"
	}
	return "resources/read"
}
