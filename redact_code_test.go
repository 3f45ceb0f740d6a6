package main

import "testing"

func TestTheLiteralGoesAndNotTheWordBeforeIt(t *testing.T) {
	checkRedactedText(t, rows(`
		api_key: str = "«‹h32›»"
		def f(password: str="«swordfish»", n: int = 3):
		token: Optional[str] = "«‹h32›»"
		secret: str | None = '«‹h32›»'
		password: SecretStr = SecretStr("«swordfish»")
		api_key: str = Field(default="«‹h32›»", description="for the search")
		const API_KEY: &str = "«‹h32›»";
		static TOKEN: &'static str = "«‹h32›»";
		private readonly apiKey: string = '«‹h32›»';
		val password: String? = "«‹a12›»"
		var apiToken string = "«‹h32›»"
		char password[] = "«‹a12›»";
		const char *api_key = "«‹h32›»";
		string password = @"«‹a12›»";
		let token = String::from("«‹h32›»");
		let password = Some("«swordfish»".to_string());
		secret := []byte("«‹a12›»")
		SECRET_KEY = (⏎    "«‹h32›»"⏎)
		const apiKey =⏎  "«‹h32›»";
		token = "«‹h16›»" + "«‹h16›»"
		TOKEN ?= «‹h32›»
		@api_key ||= "«‹h32›»"
		#define API_KEY "«‹h32›»"
		$password = ConvertTo-SecureString "«‹a12›»" -AsPlainText -Force
	`)...)
}

func TestAFallbackGoes(t *testing.T) {
	checkRedactedText(t, rows(`
		const key = process.env.API_KEY || "«‹h32›»";
		apiKey: process.env.KEY ?? '«‹h32›»',
		connect(process.env.DB_PASSWORD || "«swordfish»")
		password = os.getenv("DB_PW") or "«swordfish»"
		password = os.environ.get("DB_PW", "«swordfish»")
		x = os.getenv("API_TOKEN", "«‹h32›»")
		x = ENV["API_TOKEN"] || "«‹h32›»"
		token = ENV.fetch("T") { "«‹h32›»" }
		$secret = getenv('S') ?: '«‹h32›»';
		$token = $_ENV['T'] ?? '«‹h32›»';
		let token = env::var("T").unwrap_or("«‹h32›»".into());
		val token = System.getenv("T") ?: "«‹h32›»"
		const secret = isProd ? process.env.S : "«‹h32›»";
		token = args.token if args.token else "«‹h32›»"
		const token =⏎  process.env.T ||⏎  "«‹h32›»";
		TOKEN="${CI_TOKEN:-«‹h32›»}"
		curl -H "X: ${API_TOKEN:-«‹h32›»}"
		if password == "«swordfish»":
		if (req.headers.token !== '«‹h32›»') {
	`)...)
}

func TestAnArgumentGoes(t *testing.T) {
	checkRedactedText(t, rows(`
		config.setPassword("«swordfish»");
		builder.withApiKey("«‹h32›»").build()
		OpenAIOkHttpClient.builder().apiKey("«‹h32›»").build()
		client.set_token('«‹h32›»')
		req.SetBasicAuth("ci", "«swordfish»")
		HTTPBasicAuth("ci", "«swordfish»")
		new NetworkCredential("ci", "«‹a12›»");
		new AzureKeyCredential("«‹h32›»")
		new Stripe("«‹a24›»")
		client := search.NewClient("APP", "«‹h32›»")
		Token::new("«‹h32›»")
		smtp.login("ann@a.example", "«swordfish»")
		DriverManager.getConnection(url, "app", "«swordfish»")
		jwt.sign(claims, "«‹a16›»")
		createHmac("sha256", "«‹h32›»")
		requests.get(url, auth=("ci", "«swordfish»"))
		requests.get(url, auth=("«‹h32›»", ""))
		headers.set("X-Api-Key", "«swordfish»")
		os.Setenv("DB_PASSWORD", "«swordfish»")
		define( 'DB_PASSWORD', '«swordfish»' );
		{"X-Auth-Token", "«‹h32›»"},
		("api_key", "«‹h32›»", True)
		await page.fill("input[name=password]", "«swordfish»")
		page.fill('#password', '«‹a12›»')
		page.getByLabel('Password').fill('«swordfish»')
		driver.find_element(By.ID, "password").send_keys("«‹a12›»")
		headers["Authorization"] = "«Bearer »" + "«‹h32›»"
	`)...)
}

func TestCodeWithoutALiteralStays(t *testing.T) {
	checkRedactedText(t, rows(`
		def connect(host: str, token: str) -> Client:
		def f(password: Optional[str] = None, api_key: str | None = None):
		class Settings:⏎    api_key: str⏎    password: SecretStr⏎    port: int
		function login(user: string, password: string): Promise<void> {
		interface A { token?: string; secret: Buffer; credentials: AwsCredentials; }
		fn new(token: &str, secret: Vec<u8>, password: Option<String>) -> Self {
		token = os.environ["GITHUB_TOKEN"]
		password = getpass.getpass("Password: ")
		token = response.json()["access_token"]
		const token = await getToken();
		const apiKey = process.env.API_KEY;
		token := r.Header.Get("X-Token")
		self.token = token
		connect(user=user, password=password)
		new Client({ apiKey: config.apiKey, token: accessToken })
		tokens = text.split(" ")
		secret = open("secret.txt").read().strip()
		token = jwt.encode(claims, key, algorithm="HS256")
		if not token:⏎    raise ValueError("no token")⏎os.remove(path)
		for token in tokens:⏎    print(token)
		if token == "(" || token == "select" {
		keyring.get_password("service", "ann")
		getDoc("‹a20›"); ObjectId("‹h24›"); requireAuth("admin")
		print("token: " + token); os.remove("x")
		password: ${{ secrets.DB_PASSWORD }}
		password: "{{ vault_db_password }}"
		TOKEN=$(gh auth token) make release
	`)...)
}
